"""No key of the job file escapes the property tests."""

import numpy as np
import pytest

from tests.combinations import jobs
from tests.combinations.jobs import DRAWS, EXCUSED, SCHEMA, Draw, draw_job, tables_in
from tests.combinations.panels import draw_table


def paths_in_schema(path, schema):
    """Yield the path of every key below this one. A model's members are models again."""
    for table in tables_in(schema) if path != "model.members" and path not in EXCUSED else ():
        for key, own in table["properties"].items():
            yield f"{path}.{key}"
            yield from paths_in_schema(f"{path}.{key}", own)


def paths_in_job(path, value, known):
    """Yield the paths that a job sets. A name that is no key, such as a signal's, is passed through."""
    for item in value if isinstance(value, list) else [value]:
        for key, own in item.items() if isinstance(item, dict) else ():
            inner = f"{path}.{key}" if f"{path}.{key}" in known else path
            if own is not False:
                yield inner
            yield from paths_in_job(inner, own, known)


def undrawn_keys(folder):
    tops = {"model" if name == "models" else name: schema for name, schema in SCHEMA["properties"].items()}
    every = {*tops, *(path for name, schema in tops.items() for path in paths_in_schema(name, schema))}
    assert {*DRAWS, *EXCUSED} <= every
    left, random = every - set(EXCUSED), np.random.default_rng(0)
    tables = [draw_table(random) for _ in range(10)]
    for seed in range(600):
        job = draw_job(Draw(np.random.default_rng(seed), tables[seed % len(tables)], folder))
        for name, table in job.items():
            name = "model" if name == "models" else name
            left -= {name, *paths_in_job(name, table, every)}
        if not left:
            break
    return left


def test_every_key_is_drawn_into_a_valid_job_or_excused(tmp_path):
    assert undrawn_keys(tmp_path) == set()


def test_a_new_key_fails_the_suite_until_it_is_drawn_or_excused(monkeypatch, tmp_path):
    monkeypatch.setitem(jobs.keys_of("forecast"), "patience", {"anyOf": [{"type": "integer"}, {"type": "boolean"}]})
    with pytest.raises(AssertionError, match="give forecast.patience a line in DRAWS"):
        undrawn_keys(tmp_path)
