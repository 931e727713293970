"""The ensemble, which combines its members' forecasts quantile by quantile."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from mpfdist.arrays import Array
from mpfdist.features.forecast_rows import Skip
from mpfdist.messages import FOR_EXAMPLE, suggest
from mpfdist.models.combining.explanation import mixed_contributions
from mpfdist.models.combining.linear_pool import linear_pool
from mpfdist.models.forecast import Forecast
from mpfdist.models.protocol import AnyModel, Cost, Df, Member, Model, ResultsOf, Step
from mpfdist.spec.data import DataSpec
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.values import Names, Number

_KEYS = 2**32
_AVERAGES: dict[str, Callable[..., Array]] = {"mean": np.nanmean, "median": np.nanmedian}


class Ensemble(Model):
    noun = "an ensemble"

    ensemble: Names = ()
    """Other models of the job to combine, each at every one of its df."""
    members: dict[str, AnyModel] = Field(default_factory=dict)
    """Models to combine that have no forecasts of their own. They inherit this model's keys."""
    combine: Literal["mean", "median", "pool"] = "mean"
    """The mean or the median of each quantile, over the members that have a forecast; or `pool`, the quantiles of an
    equal mixture of their distributions."""
    guard: Annotated[Number, Field(gt=1)] | None = None
    """No member's value counts as more than this many times the size of the middle member's, so one that extrapolates
    wildly cannot carry the rest."""
    fallback: Names = ()
    """Members that count only for a series which no other can forecast. They are tried in this order."""

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        return bool(keys.get("ensemble") or keys.get("members"))

    def inline_members(self) -> Mapping[str, Model]:
        return self.members

    def named_members(self) -> tuple[str, ...]:
        return self.ensemble

    def last_step(self, spec: ForecastSpec, df: Df, members: Sequence[Member], cost: Cost) -> Step:
        names, inline = [member.label for member in members], [member.inline for member in members]
        turn_of = {name: turn for turn, name in enumerate(self.fallback, 1)}
        turns = [turn_of.get(member.name, 0) for member in members]
        return Step(("forecast",), combine, (ResultsOf(members), names, inline, turns, self.combine, spec, self.guard))

    def job_problems(self, spec: ForecastSpec, data: DataSpec) -> Iterator[str]:
        if any(isinstance(member, Ensemble) for member in self.members.values()):
            yield "members: a member cannot be an ensemble; make it a model and name it in `ensemble`"
        for name in set(self.fallback) - {*self.members, *self.ensemble}:
            yield f"fallback: there is no member {name!r}. {suggest(name, [*self.members, *self.ensemble], 'members')}"
        if self.combine == "pool" and len(spec.quantiles) == 1:
            yield 'combine: one level says too little of a distribution to pool; add levels, or use "mean"'
        yield from super().job_problems(spec, data)


def combine(
    members: Sequence[Forecast],
    names: Sequence[str],
    inline: Sequence[bool],
    turns: Sequence[int],
    how: str,
    spec: ForecastSpec,
    guard: float | None = None,
) -> Forecast:
    """Combine each row over the members that have it. The fits of `inline` members are kept with the result.

    A member's turn is 0 unless it is a fallback. A fallback gives only the rows that no member of an earlier turn has.
    """
    rows_by_turn = [(turn, member.origins * _KEYS + member.keys) for member, turn in zip(members, turns, strict=True)]
    members = [
        _without(member, [code for other, code in rows_by_turn if other < turn]) if turn else member
        for member, turn in zip(members, turns, strict=True)
    ]
    codes = [member.origins * _KEYS + member.keys for member in members]
    rows = np.unique(np.concatenate(codes))

    def combined(parts: list[Array], how: str, guard: float | None = None) -> Array:
        stacked = np.full((len(parts), len(rows), *parts[0].shape[1:]), np.nan)
        for layer, code, part in zip(stacked, codes, parts, strict=True):
            layer[np.searchsorted(rows, code)] = part
        if not stacked.size:
            return stacked[0]
        if guard:
            stacked = guarded(stacked, guard)
        if how == "pool":
            return linear_pool(stacked, spec.quantiles)
        return _AVERAGES[how](stacked, axis=0)

    origins, keys = np.divmod(rows, _KEYS)
    made = set(zip(origins.tolist(), keys.tolist(), strict=True)) | {(origin, None) for origin in origins.tolist()}
    skipped: dict[tuple[int, int | None], Skip] = {}
    for _, name, member in sorted(zip(turns, names, members, strict=True), key=lambda entry: -entry[0]):
        for skip in member.skipped:  # The last fallback asks least, so its reason says most.
            if (skip.origin, skip.key) not in made:
                skipped.setdefault((skip.origin, skip.key), replace(skip, reason=f"{skip.reason} (member {name})"))
    fitted = [
        replace(fits, member=", ".join(filter(None, (name, fits.member))))
        for name, member, own, is_fallback in zip(names, members, inline, turns, strict=True)
        for fits in (member.fitted if own and (len(member.keys) or not is_fallback) else ())
    ]
    floors = [np.zeros(len(m.keys)) if m.is_never_negative is None else m.is_never_negative for m in members]
    result = Forecast(
        keys=keys,
        origins=origins,
        mean=combined([member.mean for member in members], "mean" if how == "pool" else how, guard),
        quantiles=combined([member.quantiles for member in members], how, guard),
        closed=combined([member.is_closed for member in members], "mean") > 0,
        is_never_negative=combined(floors, "mean") == 1,
        skipped=tuple(skipped.values()),
        fitted=tuple(fitted),
        warnings=tuple(_warnings(members, names, inline, turns, rows)),
    ).finished(spec)
    if not spec.is_explained:
        return result
    places = [np.searchsorted(rows, code) for code in codes]
    return replace(result, contributions=mixed_contributions(members, places, result, spec))


def guarded(members: Array, guard: float) -> Array:
    """Limit (members, rows, aheads, levels) values by the middle member's size. NaN marks a member that has none.

    Of an even number of members, the smaller of the two in the middle counts. A size is taken over all the aheads, and
    is no less than the middle level's, so that a member which falls to zero does not take the others with it.
    """
    sizes = np.abs(members).max(axis=2, keepdims=True)
    sizes = np.sort(np.maximum(sizes, sizes[..., [sizes.shape[-1] // 2]]), axis=0)
    counts = np.count_nonzero(~np.isnan(sizes), axis=0, keepdims=True)
    limits = guard * np.take_along_axis(sizes, (counts - 1) // 2, axis=0)
    return np.sort(members.clip(-limits, limits), axis=-1)


def _warnings(
    members: Sequence[Forecast], names: Sequence[str], inline: Sequence[bool], turns: Sequence[int], rows: Array
) -> Iterator[str]:
    """Say which members lack some of the `rows`, and why, and pass on each of the inline members' own warnings once."""
    said: dict[str, dict[str, None]] = defaultdict(dict)
    examples: dict[str, dict[str, None]] = defaultdict(dict)
    by_fallbacks = sum(len(member.keys) for member, turn in zip(members, turns, strict=True) if turn)
    for name, member, own, is_fallback in zip(names, members, inline, turns, strict=True):
        if is_fallback and not len(member.keys):
            continue
        if is_fallback:
            first = members[int(np.argmin(turns))]
            yield (
                f"only the fallback member {name} could forecast some series, since the others lack data that they "
                f"need. Give more history, or fill the gaps.{_example(first, rows)}"
            )
        elif len(member.keys) < len(rows) - by_fallbacks:
            lacks = "some series" if len(member.keys) else "the date"
            yield (
                f"the member {name} could not forecast {lacks}, so the others were combined without it. Give it the "
                f"data that it needs, or leave it out.{_example(member, rows)}"
            )
        for warning in member.warnings if own else ():
            general, _, example = warning.partition(FOR_EXAMPLE)
            said[general][name] = examples[general][example] = None
    for general, who in said.items():
        cases = "; ".join(filter(None, examples[general]))
        yield f"{'members' if len(who) > 1 else 'member'} {', '.join(who)}: {general}{cases and FOR_EXAMPLE}{cases}"


def _example(member: Forecast, rows: Array) -> str:
    """Give the reason why a member lacks one of the `rows`."""
    keyed = [skip for skip in member.skipped if skip.key is not None]
    is_lacked = np.isin([skip.origin * _KEYS + (skip.key or 0) for skip in keyed], rows)
    lacked = [*itertools.compress(keyed, is_lacked), *member.skipped]
    return FOR_EXAMPLE + lacked[0].reason if lacked else ""


def _without(member: Forecast, codes: list[Array]) -> Forecast:
    return member[~np.isin(member.origins * _KEYS + member.keys, np.concatenate([member.keys[:0], *codes]))]
