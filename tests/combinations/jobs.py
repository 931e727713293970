"""Random jobs, drawn key by key from the job's schema.

Every key of the schema is either drawn or excused with a reason, and tests/combinations/test_keys.py holds us to that.
Flags, choices and tables are drawn from the schema alone. A key of any other type needs a line in `DRAWS`.
"""

import copy
import json
from pathlib import Path

from mpfdist import InputError
from mpfdist.plan.job import load_job
from mpfdist.spec.resolve import recipes
from tests.combinations.panels import MEASURED

SCHEMA = json.loads((Path(__file__).parents[2] / "schemas/job.json").read_text())
SIGNALS = (*MEASURED, "smooth", "change")
"""The last two are derived."""

_READING = "It says how a file is read, which tests/reading/test_pieces.py draws over random files."
_SHAPE = "It needs a table of another shape, which test_shapes.py and test_resampling.py draw."
_CLUSTER = "It says where the work is done, and needs a batch queue; tests/engine/test_batch.py has one."
EXCUSED = {
    "cluster": _CLUSTER,
    "data.path": "The properties pass the table themselves, as a frame or as a file.",
    "forecast.target": "It is always y, which is renamed by the property of names and derived by `data.derive`.",
    "data.wide": _SHAPE,
    "data.resample": _SHAPE,
    **{
        f"data.{key}": _READING
        for key in (
            *("reported", "rename", "ignore", "sheet", "encoding", "delimiter", "header_row", "decimal"),
            *("date_format", "timezone"),
        )
    },
}


class Draw:
    """Draws the values of one job's keys. With `extreme`, some numbers of steps reach far beyond the data."""

    def __init__(self, random, table, folder, extreme=False):
        self.random, self.table, self.folder, self.extreme = random, table, folder, extreme

    def one(self, *options):
        return copy.deepcopy(options[self.random.integers(len(options))])

    def some(self, *options, most=2):
        chosen = self.random.permutation(len(options))[: self.random.integers(1, most + 1)]
        return [copy.deepcopy(options[position]) for position in chosen]

    def steps(self, *usual):
        return self.one(500, 100_000) if self.extreme and self.random.random() < 0.15 else self.one(*usual)

    def by_signal(self, value, signals=SIGNALS):
        return {signal: value() for signal in self.some("y", *signals)}

    def time(self, *steps):
        return self.table.time(self.one(*steps))

    def file(self, name, text):
        (self.folder / name).write_text(text)
        return str(self.folder / name)

    def value(self, path, schema):
        """Draw the value of the key at `path`, such as "model.weights.season"."""
        if path in DRAWS:
            return DRAWS[path](self)
        if sections := tables_in(schema):
            return self.section(path, self.one(*sections))
        is_open = any(
            branch.get("type") not in (None, "boolean", "null") and not choices_in(branch)
            for branch in _branches(schema)
        )
        assert not is_open, f"give {path} a line in DRAWS, or a reason in EXCUSED"
        return self.one(*choices_in(schema))

    def section(self, path, schema):
        keys = schema["properties"]
        chosen = [key for key in keys if key in schema.get("required", ()) or self.random.random() < 0.4]
        return {key: self.value(f"{path}.{key}", keys[key]) for key in chosen or self.some(*keys)}


def _at_target(draw):
    entries = {
        draw.one(*SIGNALS, "y"): draw.steps(3, 7),
        draw.one("y", "x", "plan"): draw.section("model.at_target", SCHEMA["$defs"]["Seasons"]),
        draw.one("plan", "event"): draw.one(0, 0, [0, 2]),
        "calendar": draw.section("model.at_target", SCHEMA["$defs"]["Calendar"]),
    }
    return dict(draw.some(*entries.items()))


def _derive(draw):
    section = SCHEMA["$defs"]["Derived"]
    derived = {"smooth": {"source": draw.one("y", "x"), "mean": 3}, "change": draw.section("data.derive", section)}
    return derived | ({"y": {"source": "y", "mean": 2}} if draw.random.random() < 0.1 else {})


def _as_of(draw):
    dates = {"start": draw.time(55, 58), "end": draw.time(60, 64), "every": draw.one(5, 7)}
    return draw.one(draw.time(50, 60, 66), draw.time(58, 70), [draw.time(3, 52), draw.time(61, 65)], dates)


_CALENDAR = {"yearly": lambda d: d.one(1, 2), "holidays": lambda d: d.one("US", "DE-BY")}
DRAWS = {
    "data.keys": lambda d: d.one(["place"], ["place", "group"]),
    "data.time": lambda d: "time_value",
    "data.version": lambda d: "version" if d.table.is_versioned else False,
    "data.signal": lambda d: "signal",
    "data.value": lambda d: "value",
    "data.freq": lambda d: d.table.freq,
    "data.missing": lambda d: [-999],
    "data.categories": lambda d: d.some("event", "kind"),
    "data.include": lambda d: {"place": list("abcdfw")},
    "data.exclude": lambda d: {"place": ["b"]},
    "data.known_ahead": lambda d: d.one(["plan", "event"], ["plan", "event"], ["plan"], ["plan", "weight"]),
    "data.population": lambda d: d.file(
        "people.csv", "place,population\na,900\nb,2000\nc,70000\nd,5\ne,300\nf,800000\n"
    ),
    "data.attributes": lambda d: d.file("facts.csv", "place,beds\na,3\nb,8\nc,20\nd,5\ne,6\nf,90\nw,1\n"),
    "data.derive": _derive,
    "data.derive.source": lambda d: d.one("x", "z", "size"),
    "data.derive.mean": lambda d: d.one(1, 2, 4),
    "data.top.count": lambda d: d.one(2, 3),
    "data.top.by": lambda d: d.one("y", "z"),
    "data.top.require": lambda d: ["x"],
    "forecast.aheads": lambda d: d.one("1:3", "0:4", "-1:2", [1, 5], 2, [1, d.steps(9)]),
    "forecast.quantiles": lambda d: d.one([0.13, 0.5, 0.87], [0.13, 0.5, 0.87], [0.31, 0.5], [0.71]),
    "forecast.samples": lambda d: d.one(3, 20),
    "forecast.as_of": _as_of,
    "forecast.origins": lambda d: d.one([0, 2], [1], "0:2", [0, d.steps(5)]),
    "forecast.lower": lambda d: d.one(0, 0, 12),
    "forecast.score_against": lambda d: d.one("newest", "first", 2),
    "forecast.upper": lambda d: d.one(60, 500),
    "model.extends": lambda d: "m0",
    "model.recipe": lambda d: d.one("auto", *recipes()),
    "model.signals": lambda d: d.some("x", "z"),
    "model.periods": lambda d: d.one([4], [3, 12]),
    "model.calibration.window": lambda d: d.one(3, 6),
    "model.calibration.every": lambda d: d.one(1, 3),
    "model.calibration.rate": lambda d: d.one(1, 0.5),
    "model.lags": lambda d: d.by_signal(lambda: d.one(0, [0, 1], 3, [1, d.steps(4)]), (*SIGNALS, "plan", "event")),
    "model.panel": lambda d: d.by_signal(lambda: d.steps(0, 3)),
    "model.panel_changes.steps": lambda d: d.one(1, [1, d.steps(3)]),
    "model.panel_changes.years": lambda d: d.one(1, 3),
    "model.neighbour_means.lags": lambda d: d.one(0, [0, d.steps(2)]),
    "model.neighbour_means.count": lambda d: d.one(1, 2, 9),
    "model.neighbour_means.by": lambda d: d.one("kind", "kind", "beds", "place"),
    "model.time_of_year.date": lambda d: d.one("12-27", "01-01", "06-15"),
    "model.time_of_year.days": lambda d: d.one(2, 20),
    "model.time_of_year.lags": lambda d: d.one(0, [0, d.steps(2)]),
    "model.revision_limit": lambda d: d.one(0.01, 0.5),
    "model.guard": lambda d: d.one(1.1, 3),
    "model.growth": lambda d: d.by_signal(lambda: d.steps(1, 3)),
    "model.means": lambda d: d.by_signal(lambda: d.steps(4, 28, "2 * $season")),
    "model.attributes": lambda d: d.some("size", "kind", "smooth", "beds", "z", "place"),
    "model.at_target": _at_target,
    "model.at_target.periods": lambda d: d.one(d.steps(4), [3, 7], "$season"),
    "model.at_target.count": lambda d: d.one(0, 1, 2),
    "model.at_target.mean": lambda d: d.one(3, 1000 if d.extreme else 2),
    **{f"model.{table}.{key}": draw for table in ("calendar", "at_target") for key, draw in _CALENDAR.items()},
    "model.train_aheads": lambda d: d.one("-1:5", [0, 3, 9]),
    "model.window": lambda d: d.steps(15, 30),
    "model.history.start": lambda d: d.time(5, 20),
    "model.history.exclude": lambda d: {"start": d.time(25), "end": d.time(27, 33)},
    "model.min_history": lambda d: d.one(10, 45),
    "model.min_rows": lambda d: d.one(20, 90),
    "model.train_every": lambda d: d.steps(2, 3),
    "model.max_rows": lambda d: d.one(50, 120),
    "model.recent_rows": lambda d: d.one(50, 120),
    "model.baseline": lambda d: d.one(True, {"periods": d.one(1, d.steps(4), [3, 12], [2, 80])}),
    "model.holidays": _CALENDAR["holidays"],
    "model.prior_rows": lambda d: d.one(2, 10),
    "model.groups.count": lambda d: d.one(2, 3),
    "model.borrow": lambda d: d.some("lent", "lent", "x"),
    "model.carry_forward": lambda d: d.steps(2, 5),
    "model.max_delay": lambda d: d.steps(2, 20),
    "model.per_capita": lambda d: d.one(True, "auto", ["y"]),
    "model.scale": lambda d: d.one(True, True, ["y"]),
    "model.scale_quantile": lambda d: d.one(0.9, 1),
    "model.scale_span": lambda d: d.one(40, 99),
    "model.transform": lambda d: d.one(*choices_in(keys_of_models()["transform"]), 0.7, {"y": "log"}, {"y": "sqrt"}),
    "model.offset": lambda d: d.one(0.01, 1),
    "model.relative.centre": lambda d: d.steps(1, 3, 7),
    "model.relative.scale": lambda d: d.steps(6, 14),
    "model.relative.period": lambda d: d.steps(1, 4),
    "model.relative.steadiness": lambda d: d.one(0.1, 1),
    "model.weights.half_life": lambda d: d.one(10, 40),
    "model.weights.signal": lambda d: "weight",
    "model.weights.aheads": lambda d: [1, 0.7, 0.4, 1.3, 0.9][: d.one(2, 3, 3, 4, 5)],
    "model.weights.season": lambda d: d.one(6, 30),
    "model.weights.spread": lambda d: d.one(0.5, 1),
    "model.weights.size": lambda d: d.one(0.5, 1),
    "model.df": lambda d: d.one(1, 2, [1, "full"], "cv", "cv"),
    "model.penalty.strength": lambda d: d.one(0.01, 0.1, "cv"),
    "model.validation.df": lambda d: d.one([1, 2], [2]),
    "model.validation.strengths": lambda d: [0.1, 0.003],
    "model.validation.folds": lambda d: d.one(1, 2),
    "model.shards": lambda d: d.one(1, 2),
    "model.learner": lambda d: "boosting",
    "model.parameters": lambda d: {"max_iter": 3, "min_samples_leaf": 8},
    "model.period": lambda d: d.steps(3, 7),
    "model.neighbours": lambda d: d.one(1, 4),
    "model.ensemble": lambda d: d.some("m0", "m1"),
    "model.members": lambda d: d.one(
        {"near": {"lags": {"y": 0}, "window": 20}, "flat": {"forecaster": "flatline"}},
        {"near": {"lags": {"x": 3}, "df": [1, 2]}, "far": {"lags": {"y": 3}, "means": {"y": 9}}},
    ),
    "model.fallback": lambda d: [d.one("flat", "far", "m0")],
}


def _branches(schema):
    """Yield a schema and every alternative within it, with references followed."""
    if "$ref" in schema:
        schema = SCHEMA["$defs"][schema["$ref"].rpartition("/")[2]]
    yield schema
    inner = [*schema.get("anyOf", ()), *schema.get("oneOf", ())]
    inner += [schema[key] for key in ("items", "additionalProperties") if isinstance(schema.get(key), dict)]
    for branch in inner:
        yield from _branches(branch)


def tables_in(schema):
    return [branch for branch in _branches(schema) if "properties" in branch]


def choices_in(schema):
    """List the values of a flag or of a choice among names."""
    found = []
    for branch in _branches(schema):
        found += [True, False] if branch.get("type") == "boolean" else branch.get("enum", [])
        found += [branch["const"]] if branch.get("const") else []  # A lone `false` only takes a key away.
    return list(dict.fromkeys(found))


def keys_of_models():
    """Return the schema of each key that any kind of model has."""
    return {key: own for table in tables_in(SCHEMA["properties"]["models"]) for key, own in table["properties"].items()}


def is_valid(job):
    try:
        load_job(job)
    except InputError:
        return False
    return True


def add_keys(draw, job, table, path, keys, share):
    """Try a `share` of the keys on one of the job's tables, and keep those that leave the job valid."""
    untried = [key for key in draw.random.permutation(sorted(keys)).tolist() if draw.random.random() < share]
    for key in 2 * [key for key in untried if f"{path}.{key}" not in EXCUSED]:  # One key may need another first.
        if key not in table:
            table[key] = draw.value(f"{path}.{key}", keys[key])
            if not is_valid(job):
                del table[key]


def keys_of(table):
    return tables_in(SCHEMA["properties"][table])[0]["properties"]


def draw_job(draw):
    """Draw a job that passes the checks of the job file. Its data may still be too little for it."""
    models, keys = {"m0": {"lags": {"y": 0}}}, keys_of_models()
    data = {key: DRAWS[f"data.{key}"](draw) for key in ("keys", "derive", "attributes", "known_ahead", "population")}
    forecast = {key: DRAWS[f"forecast.{key}"](draw) for key in ("aheads", "as_of")} | {"target": "y"}
    job = {"data": data, "forecast": forecast, "models": models}
    if draw.random.random() < 0.75:
        forecast["quantiles"] = DRAWS["forecast.quantiles"](draw)
    add_keys(draw, job, data, "data", keys_of("data"), 0.25)
    add_keys(draw, job, forecast, "forecast", keys_of("forecast"), 0.3)
    if "samples" in forecast and draw.random.random() < 0.6:  # Paths take 26 more fits for each date.
        del forecast["samples"]
    for name in ("m0", "m1", "m2")[: draw.random.integers(1, 4)]:
        first = draw.one(
            *("lags", "lags", "lags", "at_target", "baseline", "baseline"),
            *("learner", "forecaster", "recipe", "recipe", "members", "ensemble", "extends"),
        )
        models[name] = {first: draw.value(f"model.{first}", keys[first])}
        if first == "learner":
            models[name] |= {key: DRAWS[f"model.{key}"](draw) for key in ("lags", "parameters")}
        if first == "recipe":  # A recipe's own calibration takes dozens of fits.
            models[name] |= {"calibration": False}
        if models[name].get("recipe") == "respiratory-2":  # The panels are too small for most of its members.
            models[name] |= {"min_rows": 0, "min_history": 0}
        if not is_valid(job):
            models[name] = {"lags": DRAWS["model.lags"](draw)}
        options = {key: keys[key] for key in keys.keys() - {"recipe", "learner", "forecaster", "extends"}}
        add_keys(draw, job, models[name], "model", options, 0.05 if first == "recipe" else draw.one(0.1, 0.2, 0.35))
    if "baseline" in repr(models) and "group_lasso" in repr(models):  # With paths too, such a job takes minutes.
        forecast.pop("samples", None)
    return job
