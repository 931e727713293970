"""The three plain sentences that open a backtest's page: on its errors, its yardstick and its intervals."""

import math
from typing import Any, NamedTuple

from mpfdist.messages import counted, rounded
from mpfdist.report import _coverage
from mpfdist.report._run_view import Entry, RunView

_YARDSTICKS = {
    "flatline": "repeats the newest value",
    "seasonal_naive": "repeats the last season",
    "climatology": "takes the same time of earlier years",
}
_NEAR = 0.05  # Coverage is right if it is this near to what it should be, beyond its own noise.
_FAR = 0.1  # Intervals that fall short by this much more are not only narrow.
_FEWEST = 10  # It takes this many forecasts, each of one series at one date, to trust the intervals.


class Verdict(NamedTuple):
    text: str
    is_bad: bool = False


def verdicts(view: RunView) -> list[Verdict]:
    """Judge the best model that is not the yardstick. If its intervals cannot be trusted, that comes first."""
    scored = [pair for pair in zip(view.entries, view.summary.rows(named=True), strict=True) if pair[1]["n"]]
    entry, scores = next((pair for pair in scored if not view.is_reference(pair[0])), scored[0])
    intervals = _intervals(view, entry, scores["n"])
    others = [_size(view, entry, scores), _gain(view, entry, scores)]
    return [intervals, *others] if intervals.is_bad else [*others, intervals]


def _size(view: RunView, entry: Entry, scores: dict[str, Any]) -> Verdict:
    error = scores["mean_mae"] if scores["median_mae"] is None else scores["median_mae"]
    if error is None:
        return Verdict(
            f"The quantiles of {entry.label} had a mean error, or pinball loss, of {rounded(scores['pinball'])}."
        )
    share = "" if scores["wape"] is None else f", which is {scores['wape']:.1%} of the actual values"
    return Verdict(f"The forecasts of {entry.label} missed {view.target} by {rounded(error)} on average{share}.")


def _gain(view: RunView, entry: Entry, scores: dict[str, Any]) -> Verdict:
    ratios = (scores[name] for name in ("relative_mae", "relative_wis", "pairwise_skill"))
    ratio = next((own for own in ratios if own is not None), None)
    if view.reference is None:
        return Verdict(
            'The job has no simple yardstick to compare that with: add a model with forecaster = "flatline".'
        )
    if entry.model == view.reference:
        return Verdict("That is the simple yardstick itself, and no other model has a score.")
    yardstick = (
        f"the simple yardstick, {view.reference}, which {_YARDSTICKS[view.models[view.reference]['forecaster']]}"
    )
    if ratio is None:
        return Verdict(
            f"That cannot be compared with {yardstick}: on the forecasts that both made, if any, it had no error."
        )
    if round(100 * ratio) == 100:
        return Verdict(f"That is no better than {yardstick}.", is_bad=True)
    return Verdict(f"That is {abs(1 - ratio):.0%} {'better' if ratio < 1 else 'worse'} than {yardstick}.", ratio > 1)


def _intervals(view: RunView, entry: Entry, count: int) -> Verdict:
    if not view.bands or (held := _coverage.share_inside(view, [entry], view.bands[-1]).get(entry.label)) is None:
        return Verdict("There are no intervals to judge: they need two or more levels in forecast.quantiles.")
    wanted, forecasts = view.bands[-1][1] - view.bands[-1][0], math.ceil(count / len(view.aheads))
    whose, found = f"The {wanted:.0%} intervals of {entry.label}", f"they held {held:.0%} of the actual values"
    allowed = _NEAR + math.sqrt(wanted * (1 - wanted) / forecasts)  # The aheads of one forecast err together.
    if held < wanted - allowed - _FAR:
        return Verdict(f"{whose} cannot be trusted: {found}.", is_bad=True)
    if held < wanted - allowed:
        return Verdict(f"{whose} are too narrow: {found}.", is_bad=True)
    if held > wanted + allowed:
        return Verdict(f"{whose} are wider than they need be: {found}.", is_bad=True)
    if forecasts < _FEWEST:
        return Verdict(f"{whose} cannot be judged on {counted(forecasts, 'forecast')}, though {found}.")
    return Verdict(f"{whose} can be trusted: {found}.")
