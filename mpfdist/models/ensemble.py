"""Combine forecasts, quantile by quantile."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.frame import Skip
from mpfdist.models.forecast import Forecast
from mpfdist.spec.forecast import ForecastSpec

_KEYS = 2**32


def combine(
    members: Sequence[Forecast], names: Sequence[str], inline: Sequence[bool], how: str, spec: ForecastSpec
) -> Forecast:
    """Each row is combined over the members that have it. The fits of `inline` members are kept with it."""
    codes = [member.origins * _KEYS + member.keys for member in members]
    rows = np.unique(np.concatenate(codes))

    def combined(parts: list[Array]) -> Array:
        stacked = np.full((len(parts), len(rows), *parts[0].shape[1:]), np.nan)
        for layer, code, part in zip(stacked, codes, parts, strict=True):
            layer[np.searchsorted(rows, code)] = part
        return (np.nanmean if how == "mean" else np.nanmedian)(stacked, axis=0) if stacked.size else stacked[0]

    origins, keys = np.divmod(rows, _KEYS)
    made = set(zip(origins.tolist(), keys.tolist(), strict=True)) | {(origin, None) for origin in origins.tolist()}
    skipped: dict[tuple[int, int | None], Skip] = {}
    warnings, fitted = [], []
    for name, member, own in zip(names, members, inline, strict=True):
        for skip in member.skipped:
            if (skip.origin, skip.key) not in made:
                skipped.setdefault((skip.origin, skip.key), replace(skip, reason=f"{skip.reason} (member {name})"))
        if len(member.keys) < len(rows):
            lacks = "some series" if len(member.keys) else "the date"
            warnings.append(f"the member {name} could not forecast {lacks}, so the others were combined without it")
        if own:
            warnings += [f"member {name}: {warning}" for warning in member.warnings]
            fitted += [replace(fits, member=name) for fits in member.fitted]
    mean, quantiles = combined([m.mean for m in members]), combined([m.quantiles for m in members])
    return Forecast(
        keys, origins, mean, quantiles, None, tuple(skipped.values()), tuple(fitted), tuple(warnings)
    ).finished(spec)
