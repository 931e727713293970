"""The `respiratory` recipe among the hubs' models, and what each ingredient adds. This needs the published data."""

import itertools
import warnings
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import polars as pl

import mpfdist
from benchmarks import published
from benchmarks.measure import heading, row
from benchmarks.problems import REAL
from benchmarks.skill import ladder

_JOBS = {"flusight": "flusight_respiratory", "covidhub": "covid_respiratory"}
_SEASONS = ("flu 2023-24", "flu 2024-25", "covid 2025")
_INGREDIENTS: dict[str, dict[str, Any]] = {
    "Lags 0 to 3, scaled, on a fourth root, with size weights": {
        "lags": {"$target": "0:3"},
        "lags_from": "newest",
        "carry_forward": 4,
        "scale": True,
        "scale_quantile": 0.95,
        "offset": 0.002,
        "transform": "fourth_root",
        "weights": {"size": 0.5},
    },
    "and season weights of 4 weeks": {"weights": {"size": 0.5, "season": 4}},
    "and lags of emergency visits": {"lags": {"$target": "0:3", "visits": "0:2"}, "stand_in": True},
    "and visits borrowed": {"borrow": ["visits"], "scale_span": 52},
    "and values as first reported": {"train_on": "reported"},
}


def run(folder: Path) -> None:
    if not REAL:
        print("\nThe respiratory benchmark needs the published data, which is absent.")
        return
    warnings.simplefilter("ignore")
    outs = (folder / str(number) for number in itertools.count())

    def runs(models: dict[str, Any] | None = None) -> dict[str, mpfdist.Run]:
        jobs = {hub: published.shared_job(name) for hub, name in _JOBS.items()}
        return {
            hub: mpfdist.backtest(job | {"models": models or job["models"]}, next(outs), workers=2)
            for hub, job in jobs.items()
        }

    def seasons(done: dict[str, mpfdist.Run], model: str, column: str = "value") -> pl.DataFrame:
        return pl.concat(published.hub_skill(run, hub, column).filter(model=model) for hub, run in done.items())

    best = runs()
    others = runs(ladder(_INGREDIENTS) | {"alone": {"recipe": "respiratory"}, "weekly": {"recipe": "epidemic-weekly"}})
    tables = {name: seasons(others, name) for name in _INGREDIENTS} | {
        "The pool of the recipe's members": seasons(best, "best", "uncalibrated"),
        "and adaptive calibration: **`respiratory`**": (ours := seasons(best, "best")),
        "`respiratory`, given the target alone": seasons(others, "alone"),
        "`epidemic-weekly`": seasons(others, "weekly"),
    }
    heading("relative WIS", *_SEASONS)
    for name, table in tables.items():
        shares = table["len"] / ours["len"]
        row(
            name,
            *(f"{s:.3f}" if n == 1 else f"{s:.3f} (on {n:.0%})" for s, n in zip(table["skill"], shares, strict=True)),
        )
    _among_the_hubs(ours)
    print("\nSeconds on two workers:", *(f"{hub} {run.info['seconds']:.0f}" for hub, run in best.items()))

    job = published.shared_job("flusight_respiratory", aheads=0, as_of=published.SEASON_2024)
    job["models"]["preliminary"] = {"forecaster": "flatline"}
    errors, coverage = published.nowcast_skill(mpfdist.backtest(job, next(outs), workers=2))
    print(f"Nowcast MAE in 2024-25: {errors['best']:.1f} against {errors['preliminary']:.1f}.", end=" ")
    print(f"Its 90% interval covered {coverage:.1%}.")
    _older_seasons(next(outs))


def _among_the_hubs(ours: pl.DataFrame) -> None:
    boards = pl.read_csv(published.SHARED / "data/leaderboards.csv")
    boards = [boards.filter(season=season).sort("relative_wis") for season in _SEASONS]
    ensembles = (board.filter(pl.col("model_id").is_in(["FluSight-ensemble", "CovidHub-ensemble"])) for board in boards)
    row("The hub's ensemble", *(f"{board['relative_wis'][0]:.3f}" for board in ensembles))
    row("The hub's best model", *(f"{board['relative_wis'][0]:.3f} ({board['model_id'][0]})" for board in boards))
    places = zip(boards, ours["skill"], strict=True)
    row("Our rank", *(f"{(board['relative_wis'] < skill).sum() + 1} of {len(board) + 1}" for board, skill in places))
    row("Our 50% / 90% coverage", *(f"{low:.1%} / {high:.1%}" for low, high in ours["in_50", "in_90"].rows()))


def _older_seasons(out: Path) -> None:
    """ILI+ as the target, every third week from November to March. Neither recipe is calibrated, to save time."""
    firsts = (date(year, 11, 1) for year in range(2012, 2020))
    saturdays = [first + timedelta((5 - first.weekday()) % 7) for first in firsts]
    job = published.shared_job(
        "flusight_respiratory",
        target="ili_plus",
        quantiles=[0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975],
        as_of=[{"start": day, "end": day + timedelta(weeks=15), "every": 3} for day in saturdays],
    )
    job["models"] = {name: {"recipe": name, "calibration": False} for name in ("respiratory", "epidemic-weekly")}
    job["models"]["epidemic-weekly"]["per_capita"] = False
    job["models"]["flatline"] = {"forecaster": "flatline"}
    scores = mpfdist.backtest(job, out, workers=2).scores
    scores = scores.filter(pl.len().over("as_of", "location", "ahead") == 3)
    sums = scores.group_by("model", season=pl.col("as_of").dt.offset_by("-7mo").dt.year()).agg(pl.col("wis").sum())
    flat = sums.filter(model="flatline").sort("season")
    heading("ILI+, relative to our flatline", *(f"{year}–{year % 100 + 1}" for year in flat["season"]))
    for name in ("respiratory", "epidemic-weekly"):
        row(f"`{name}`", *(f"{ratio:.2f}" for ratio in sums.filter(model=name).sort("season")["wis"] / flat["wis"]))
