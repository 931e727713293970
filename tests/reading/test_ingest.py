import json

import numpy as np
import polars as pl
import pytest

from mpfdist import InputError
from mpfdist.notes import Notes
from mpfdist.reading.ingest import ingest
from mpfdist.spec.data import DataSpec
from tests.helpers import day, panel, read, versioned


@pytest.fixture
def add(cli, tmp_path):
    def run(text, *options):
        (tmp_path / "new.csv").write_text(text)
        return cli("ingest", tmp_path / "new.csv", "--out", tmp_path / "table.parquet", *options)

    return run


def test_full_snapshots_become_changed_rows(cli, tmp_path):
    changes = versioned(panel(days=12))
    snapshots = pl.concat(
        changes.filter(pl.col("version") <= day(n))
        .unique(["geo_value", "time_value"], keep="last")
        .with_columns(version=day(n))
        for n in range(1, 16)
    )
    snapshots.write_csv(tmp_path / "all.csv")
    assert cli("ingest", tmp_path / "all.csv", "--out", tmp_path / "t.parquet")[0] == 0
    assert len(pl.read_parquet(tmp_path / "t.parquet")) == len(changes) < len(snapshots)
    assert read(tmp_path / "t.parquet") == read(changes)


def test_appending_adds_revisions_nulls_and_signals_and_can_be_repeated(add, tmp_path):
    assert add("place,date,y\n01,2021-01-01,5\n", "--reported", day(1), "--set", "keys=place")[0] == 0
    for text, reported in (
        ("place,date,y\n01,2021-01-01,NA\n01,2021-01-02,6\n", 2),
        ("place,date,x\n01,2021-01-01,9\n", 1),
        ("place,date,y\n01,2021-01-01,7\n01,2021-01-02,6\n", 3),
        ("place,date,y\n01,2021-01-01,5\n", 1),
    ):
        status, said = add(text, "--append", "--reported", day(reported))
        assert status == 0, said
    assert pl.read_parquet(tmp_path / "table.parquet").select("place", "date", "version", "y", "x").rows() == [
        ("01", day(0), day(1), 5, 9),
        ("01", day(0), day(2), None, 9),
        ("01", day(0), day(3), 7, 9),
        ("01", day(1), day(2), 6, None),
    ]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("location,date,y\na,2021-01-22,1\n", [], "--append"),
        ("location,date,y\na,2021-01-22,1\na,2021-01-29,2\na,2021-02-05,x\n", ["--append"], "row 4, column 'y'"),
        ("location,date,y\na,2021-01-01,3\n", ["--append", "--reported", day(19)], "must be newer"),
        ("location,date,y\na,2021-01-23,3\n", ["--append", "--reported", day(30)], "off the time grid"),
        ("date,y\n2021-01-22,3\n", ["--append"], "has the keys"),
    ],
)
def test_a_failed_ingest_leaves_the_table_as_it_was(add, tmp_path, text, options, said):
    add("location,date,y\na,2021-01-01,1\na,2021-01-08,1\na,2021-01-15,1\n", "--reported", day(20))
    before = (tmp_path / "table.parquet").read_bytes()
    status, output = add(text, *options)
    assert (status, (tmp_path / "table.parquet").read_bytes()) == (2, before)
    assert said in output
    assert {path.name for path in tmp_path.iterdir()} == {"new.csv", "table.parquet"}


def test_a_table_from_a_newer_release_is_refused(cli, tmp_path):
    panel().write_parquet(tmp_path / "t.parquet", metadata={"mpfdist": json.dumps({"format": 2})})
    assert "from a newer mpfdist" in cli("init", tmp_path / "t.parquet", "--out", tmp_path / "job.toml")[1]


def downloads(seed):
    """A few small files, each with some of the signals, and with blanks, repeats and revisions."""
    random = np.random.default_rng(seed)
    frames = []
    for _ in range(random.integers(2, 5)):
        signals, version = [["y"], ["x"], ["y", "x"]][random.integers(3)], day(int(random.integers(3, 9)))
        places = [(key, day(n)) for key in "ab" for n in range(3) if random.random() < 0.4] or [("a", day(0))]
        rows = [(*place, version, *random.choice([1.0, 2.0, 2.0, None], len(signals))) for place in places]
        schema = {"location": pl.String, "date": pl.Date, "version": pl.Date} | dict.fromkeys(signals, pl.Float64)
        frames.append(pl.DataFrame(rows, schema=schema, orient="row"))
    return [frame for frame in frames if all(frame[name].count() for name in frame.columns)]


def test_appending_in_any_order_that_is_accepted_equals_ingesting_afresh(tmp_path):
    def table(paths, out, **how):
        ingest(DataSpec(path=paths, freq="daily"), str(tmp_path / out), Notes(), **how)
        return pl.read_parquet(tmp_path / out)

    out_of_order = 0
    for seed in range(45):
        accepted, newest = [], day(0)
        for number, frame in enumerate(downloads(seed)):
            frame.write_parquet(path := tmp_path / f"{number}.parquet")
            try:
                appended = table([path], f"appended{seed}.parquet", append=True)
            except InputError:
                assert frame["version"][0] <= newest
                continue
            accepted.append(path)
            out_of_order += frame["version"][0] < newest
            newest = max(newest, frame["version"][0])
            assert appended.equals(table(accepted, "afresh.parquet", overwrite=True)), seed
    assert out_of_order > 5


def test_a_late_signal_survives_another_signals_newer_row_but_not_its_own_blank(add, tmp_path):
    add("location,date,version,y,x\na,2021-01-01,2021-01-02,1,10\na,2021-01-02,2021-01-03,2,20\n")
    add("location,date,version,y\na,2021-01-03,2021-01-06,3\n", "--append")
    assert add("location,date,version,x\na,2021-01-03,2021-01-05,30\n", "--append")[0] == 0
    assert pl.read_parquet(tmp_path / "table.parquet").tail(2)["y", "x"].rows() == [(None, 30), (3, 30)]
    add("location,date,version,y,x\na,2021-01-04,2021-01-09,4,\nb,2021-01-04,2021-01-09,4,1\n", "--append")
    status, said = add("location,date,version,x\na,2021-01-04,2021-01-08,40\n", "--append")
    assert (status, "that it is missing" in said) == (2, True)
