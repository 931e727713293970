"""Time and memory beside the peers."""

import itertools
from pathlib import Path

import numpy as np

import mpfdist
from benchmarks import peers, published
from benchmarks.measure import agree, command, heading, ours, peak_memory, row, timed
from benchmarks.problems import REAL, Problem
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem as Fitting
from mpfdist.models.smooth.problem import Sample, Settings
from mpfdist.spec.values import HUB_LEVELS

_PAPER_SAMPLE = [0.5, 0.25]
_HUB_SAMPLE = [0.05, 0.3, 0.5, 0.7, 0.95]


def _compare(problem: str, mine: float, peer: str, theirs: float, reached: bool = True) -> None:
    row(
        problem,
        f"{mine:.3g} s",
        peer,
        f"{theirs:,.3g} s" if theirs < 999 else f"{theirs:,.0f} s",
        f"{theirs / mine:,.0f}×" if reached else "not at the optimum",
    )


def paper_quantiles(problem: Problem) -> tuple[float, float]:
    """Returns our peak memory and pyqreg2's."""
    X, Y = problem.arrays()
    one, (loss,) = ours(X, Y, [0.5])
    assert not REAL or round(loss, 4) == 1_082_870.3675
    memory, peer = peak_memory(peers.fit_quantiles, "pyqreg2", X, Y, _PAPER_SAMPLE)
    _compare("One level, paper size", one, "pyqreg2", peer.building + peer.seconds[0], agree([loss], peer.losses[:1]))
    screening = peers.fit_quantiles("pinball-qr pfn", X, Y, [0.5])
    _compare("", one, "pinball-qr pfn", screening.total(1), agree([loss], screening.losses))
    every, losses = ours(X, Y, HUB_LEVELS, 3)
    sampled = [losses[HUB_LEVELS.index(level)] for level in _PAPER_SAMPLE]
    _compare("23 levels, paper size", every, "pyqreg2, from 2 levels", peer.total(23), agree(sampled, peer.losses))
    return peak_memory(ours, X, Y, [0.5], 1)[0], memory


def hub_quantiles(problem: Problem) -> None:
    X, Y = problem.arrays(later=52 * 7)
    seconds, losses = ours(X, Y, HUB_LEVELS)
    for name in peers.available():
        levels = HUB_LEVELS if name == "pyqreg2" else _HUB_SAMPLE
        peer = peers.fit_quantiles(name, X, Y, levels)
        reached = agree([losses[HUB_LEVELS.index(level)] for level in levels], peer.losses)
        label = name if name == "pyqreg2" else f"{name}, from 5 levels"
        _compare("23 levels, hub size" if name == "pyqreg2" else "", seconds, label, peer.total(23), reached)


def backtest(problem: Problem, folder: Path) -> None:
    (job := folder / "hub.toml").write_text(problem.text)
    outs = (folder / f"run{n}" for n in itertools.count())
    two, _ = timed(lambda: command("-m", "mpfdist.jobs.backtest", job, "--out", next(outs), "--workers", 2), 3)
    run = mpfdist.open_run(folder / "run2")
    fits = run.fits
    assert fits["gap"].max() <= 1e-8
    dates, seconds = fits["as_of"].unique().sort(), []
    for position, level in enumerate(HUB_LEVELS):
        week = position * 37 % len(dates)
        peer = peers.fit_quantiles("pyqreg2", *problem.arrays(later=7 * week), [level])
        assert agree(fits.filter(as_of=dates[week], quantile=level)["loss"].to_list(), peer.losses)
        seconds += peer.seconds
    _compare(
        "The 104-date backtest, two workers", two, "pyqreg2's fits alone, from 23", len(fits) * float(np.mean(seconds))
    )
    solver, fallbacks = fits["seconds"].sum(), (fits["method"] == "fallback").sum()
    row("", f"{solver:.1f} s in the solver; {fallbacks} of {len(fits):,} fits fell back", "", "", "")
    if REAL:
        differences = published.hosp_differences(run)
        assert len(differences) == 151_424 and differences.max() < 0.001
        row("", f"all {len(differences):,} published WIS within {differences.max():.5f}", "", "", "")


def least_squares(problem: Problem) -> None:
    from mlforecast import MLForecast
    from sklearn.linear_model import LinearRegression

    X, Y = problem.arrays()
    aheads = np.arange(28.0)

    def every_df() -> list:
        shared = Fitting(Sample(X, Y, aheads), Settings())
        return [shared.fit(Basis.of("polynomial", aheads, df), None)[0] for df in (*range(1, 7), 28)]

    seconds, fits = timed(every_df, 9)
    theirs, answer = timed(lambda: np.linalg.lstsq(*peers.dense(X, Y)), 1)
    _compare(
        "Least squares, df 1 to 6 and full",
        seconds,
        "one dense lstsq at df 3",
        theirs,
        agree([fits[2].solution.loss], answer[1]),
    )

    def direct() -> MLForecast:
        """Its fit for each horizon, on the same ready arrays, so that neither side pays for building lags."""
        horizons = ((a, X[~np.isnan(y)], y[~np.isnan(y)]) for a, y in enumerate(Y.T))
        model = MLForecast([LinearRegression()], freq=1)
        model.ts.weight_col = None
        return model.fit_models(generator_factory=lambda: horizons)

    theirs, model = timed(direct, 3)
    fitted = model.models_["LinearRegression"]
    loss = sum(np.nansum((Y[:, a] - fitted[a].predict(X)) ** 2) for a in range(28))
    _compare("", seconds, "mlforecast, full df", theirs, agree([fits[-1].solution.loss], [loss]))


def by_ahead(problem: Problem) -> str:
    """They are noisy readings of the target, as a covariate's would be."""
    X, Y = problem.arrays()
    C = np.nan_to_num(Y)[:, :, None] + np.random.default_rng(0).normal(0, 3 * np.nanstd(Y), (*Y.shape, 6))
    model = mpfdist.SmoothQuantileRegressor(3, [0.5])
    without, added = (timed(lambda C=C: model.fit(X, Y, at_target=C))[0] for C in (None, C))
    assert model.gap_.max() <= 1e-8
    return f"{added / without:.1f}× the time ({added:.2f} s)"


def run(folder: Path) -> None:
    paper, hub = Problem("paper", folder), Problem("hub", folder)
    heading("problem", "mpfdist", "peer", "its time", "ratio")
    memory, peer_memory = paper_quantiles(paper)
    hub_quantiles(hub)
    backtest(hub, folder)
    least_squares(paper)
    heading("measure", "result")
    row("Memory of one paper-size fit, above the loaded process", f"{memory:,.0f} MB; pyqreg2 {peer_memory:,.0f} MB")
    county = Problem("county", folder)
    sizes = [county.arrays(every=every) for every in (10, 1)]
    (small, large), (lean, full) = (
        [measure(*arrays) for arrays in sizes]
        for measure in (lambda X, Y: ours(X, Y, [0.5])[0], lambda X, Y: peak_memory(ours, X, Y, [0.5], 1)[0])
    )
    row(
        "Ten times the rows (county data)",
        f"{large / small:.1f}× the time ({large:.2f} s); {full / lean:.1f}× the memory ({full:,.0f} MB)",
    )
    row("Six more predictors that differ by ahead, paper size", by_ahead(paper))
    helped, polars = (
        timed(lambda a=a: command(*a), 11)[0] for a in (["-m", "mpfdist", "--help"], ["-c", "import polars"])
    )
    row("`mpfdist --help` against `import polars`", f"{helped / polars:.2f}× ({helped * 1000:.0f} ms)")
