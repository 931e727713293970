"""The parameters that all rows of a frame share, and the statistics of the panel that they are learnt from."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Catalog
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import newest_values, snapshot
from mpfdist.errors import CannotFit
from mpfdist.features.baseline.averages import known_median
from mpfdist.features.baseline.learning import learn_baseline, learn_periods
from mpfdist.features.past import Past, Revised, delay_from, series_counts
from mpfdist.features.predictors import PredictorColumns, with_labels
from mpfdist.features.relative import RowScale, usual_change, usual_changes
from mpfdist.features.reported import ReportedPasts
from mpfdist.features.sampling import RecentSample, signatures
from mpfdist.features.scaling import Scaling, series_sizes
from mpfdist.features.settling import revision_factors
from mpfdist.features.shards import Outline, Shard, Shards
from mpfdist.features.spec import FrameSpec
from mpfdist.features.stand_in import PastWithStandIns, learn_stand_ins, sizes_at_common_times
from mpfdist.features.terms.base import Offsets
from mpfdist.spec.forecast import ForecastSpec

View = int | str | None
"""Some rows of a frame: None for the target's own, a borrowed signal's name, or a position in `forecast.origins`."""


@dataclass
class PanelStatistics:
    """Counts and sizes over all the series, added up shard by shard. An array by key covers the whole panel."""

    attributes: dict[str, Array] = field(default_factory=dict)
    """The newest value of each attribute, by key."""
    series_counts: dict[str, Array] = field(default_factory=dict)
    labels: dict[str, Counter[float]] = field(default_factory=dict)
    label_sizes: dict[str, dict[float, float]] = field(default_factory=dict)
    """For an attribute that is a key column, the summed size of the target under each label."""
    lengths: set[int] = field(default_factory=set)
    """The distinct numbers of the target's values that those series have."""
    divisors: dict[str, Array] = field(default_factory=dict)
    changes: dict[str, Array] = field(default_factory=dict)
    sizes: Array = field(default_factory=lambda: np.zeros(0))
    """The size of the target, by key, if the model needs it."""
    untransformed: dict[str, Array] = field(default_factory=dict)
    signatures: Array = field(default_factory=lambda: np.zeros(0))
    """The `sampling.signatures` of the target, by key, if the model needs them. NaN marks a key that is not known."""
    common_sizes: dict[str, Array] = field(default_factory=dict)
    """Each other signal's `stand_in.sizes_at_common_times`, by key, if the model needs them."""
    medians: dict[str, Array] = field(default_factory=dict)
    """Each signal's median so far on the model's scale, by key, if the forecasts are to be explained."""
    most_behind: int = 0
    """The most steps by which any series' own origin lies before the date's."""
    is_known: Array | bool = False
    """Whether each key is a series of the model's own, or one that it borrows, at the date."""

    def add(self, shard: Shard) -> None:
        model, known, archive = shard.model, shard.known, shard.archive
        self.most_behind = max(self.most_behind, known.first - known.calendar_first)
        for signal in known.signals:
            self.series_counts[signal] = self.series_counts.get(signal, 0) + series_counts(known, signal)
            if signal in archive.catalog.labels:
                self._count_labels(signal, known.panel(signal))
            if shard.spec.is_explained:
                medians = self.medians.setdefault(signal, np.full(len(archive.keys), np.nan))
                medians[known.keys] = known_median(shard.scaled.panel(signal))
        for signal in model.attribute_signals():
            newest = newest_values(shard.unaligned, signal, shard.as_of)[known.keys]
            self.attributes.setdefault(signal, np.full(len(archive.keys), np.nan))[known.keys] = newest
            if signal in archive.catalog.labels:
                in_window = snapshot(shard.unaligned, [signal], shard.as_of, known.first, known.last)
                self._count_labels(signal, in_window.panel(signal))
                self.labels[signal].update(dict.fromkeys(newest[~np.isnan(newest)].tolist(), 0))
            if signal in archive.catalog.key_names:
                totals, target = self.label_sizes.setdefault(signal, defaultdict(float)), known.panel(shard.target)
                self.lengths.update(np.count_nonzero(~np.isnan(target), axis=1).tolist())
                for code, size in zip(newest, np.nansum(np.abs(target), axis=1), strict=True):
                    totals[code] += size
        for signal, divisor in shard.scaling.divisors.items():
            self.divisors.setdefault(signal, divisor)[known.keys] = divisor[known.keys]
            if relative := model.row_scaling():
                changes = self.changes.setdefault(signal, np.full(len(archive.keys), np.nan))
                changes[known.keys] = usual_change(shard.scaled.panel(signal), relative.period)
            if signal != shard.target and (model.stand_in or model.borrow):
                sizes = self.common_sizes.setdefault(signal, np.full((2, len(archive.keys)), np.nan))
                sizes[:, known.keys] = sizes_at_common_times(known, shard.scaling, signal)
        for signal, marks in shard.scaling.untransformed.items():
            self.untransformed[signal] = self.untransformed.get(signal, False) | marks
        if model.recent_rows:
            self.signatures = self.signatures if len(self.signatures) else np.full(len(archive.keys), np.nan)
            self.signatures[known.keys] = signatures(known.panel(shard.target))
        if model.borrow or (model.weights and model.weights.size):
            since = archive.through([*known.signals, *model.borrow]).keys["since"].to_numpy()
            self.is_known = self.is_known | (since <= shard.as_of)
            sizes = series_sizes(archive, known, shard.target, model)
            self.sizes = np.fmax(self.sizes, sizes) if len(self.sizes) else sizes

    def _count_labels(self, signal: str, panel: Array) -> None:
        codes, counts = np.unique(panel[~np.isnan(panel)], return_counts=True)
        self.labels.setdefault(signal, Counter()).update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))


@dataclass(frozen=True)
class FrameParameters:
    """The delays, scales and columns that are learnt once at the as-of date, and that every row is built with."""

    spec: ForecastSpec
    grid: Grid
    as_of: int
    outline: Outline
    origin: int
    scaling: Scaling
    columns: PredictorColumns
    statistics: PanelStatistics
    panel_sums: Mapping[tuple[View, bool], Mapping[object, pl.DataFrame]] = field(default_factory=dict)
    """The `Past.panel_sums` of each view, and with True its `stand_in_sums`. It is empty if there is one shard."""
    rows_before: Sequence[int] = ()
    """The number of training rows before each shard, and then in all. Only `max_rows` on shards needs it."""
    sample: RecentSample | None = None
    seen_at: Mapping[int, Array] = field(default_factory=dict)
    """The `releases.dates_seen`, if the model reads versions."""
    settling: Array | None = None
    """The `settling.revision_factors`, if it does so without a baseline."""
    revisable_rows: int | None = None
    """If there are several shards, a count of the rows that show a nowcast's revisions. It stops at enough."""

    @classmethod
    def of(cls, shards: Shards) -> "FrameParameters":
        """Learn the parameters from all the shards. Raises CannotFit if a signal is too late."""
        statistics, spec = PanelStatistics(), shards.spec
        for shard in shards:
            statistics.add(shard)
        model, catalog, known = shard.model, shard.archive.catalog, shard.known
        offsets = _offsets(statistics, model, spec.target, catalog)
        scaling = Scaling(model, spec.target, statistics.divisors, untransformed=statistics.untransformed)
        periods = learn_periods(shards) if model.baseline else ()
        terms = model.terms(replace(offsets, attributes=statistics.attributes, periods=periods))
        # A short series may have no training row, and then gets the effect of the label that has no indicator.
        sizes = statistics.label_sizes if model.depends_on_reference_label() or len(statistics.lengths) > 1 else {}
        columns = PredictorColumns(with_labels(terms, statistics.labels, sizes, catalog), {})
        if model.has_learnt_terms():
            columns = columns.learnt(shard.scaled, scaling, catalog.grid)
        delays = {signal: delay_from(counts) or 0 for signal, counts in statistics.series_counts.items()}
        if model.stand_in or model.borrow:
            columns = replace(
                columns, stand_ins=learn_stand_ins(statistics.common_sizes, delays, scaling, columns.shared)
            )
        if relative := model.row_scaling():
            changes = statistics.changes
            for shard in shards if model.stand_in else ():  # A series that lacks a signal has its stand-in's changes.
                past = PastWithStandIns(Revised(shard.known, shard.scaled, catalog.grid), scaling, columns.stand_ins)
                others = usual_changes(past, changes, relative.period)
                changes = {signal: np.where(np.isnan(own), others[signal], own) for signal, own in changes.items()}
            columns = replace(columns, row_scale=RowScale.of(relative, spec.target, changes, offsets))
        reported = ReportedPasts(shards, scaling) if model.reads_versions() else None
        if model.baseline:
            latency, steps = offsets.latencies[spec.target], len(known.steps)
            columns = replace(
                columns, baseline=learn_baseline(shards, scaling, periods, columns.terms, latency, steps, reported)
            )
        learnt = cls(spec, catalog.grid, shards.as_of, shards.outline, known.last, scaling, columns, statistics)
        if reported:  # A baseline allows for revisions itself.
            settling = None if model.baseline else revision_factors(reported, spec.target, model, delays[spec.target])
            learnt = replace(learnt, seen_at=reported.seen_at, settling=settling)
        return replace(learnt, sample=learnt._recent_sample(model.recent_rows)) if model.recent_rows else learnt

    def _recent_sample(self, rows: int) -> RecentSample:
        """Choose the chances of `recent_rows`. Their half life is at least twice the furthest ahead, or the season."""
        model, counts = self.model, self.statistics.series_counts[self.spec.target][::-1]
        ages = np.arange(len(counts))
        counts = counts * ((ages % model.train_every == 0) & (ages < (model.window or len(ages))))
        half_life = 2 * max(model.trained_aheads(self.spec)[-1], model.first_season())
        day = self.grid.periods[0] if self.grid.within_day else 1
        return RecentSample.of(rows, counts, self.statistics.signatures, half_life, day)

    @property
    def first(self) -> int:
        return self.outline.first

    @property
    def model(self) -> FrameSpec:
        return self.scaling.model

    @property
    def aheads(self) -> tuple[int, ...]:
        """The aheads that the model trains on."""
        return self.model.trained_aheads(self.spec)

    def delay(self, signal: str) -> int | None:
        return delay_from(self.statistics.series_counts[signal])

    def give_sums(self, past: Past, view: View) -> None:
        past.panel_sums, past.stand_in_sums = (self.panel_sums.get((view, marks), {}) for marks in (False, True))


def _offsets(statistics: PanelStatistics, model: FrameSpec, target: str, catalog: Catalog) -> Offsets:
    def delay(signal: str) -> int:
        found = delay_from(statistics.series_counts[signal])
        if found is not None and found <= model.max_delay:
            return found
        if model.stand_in and signal != target:
            return delay(target)
        raise CannotFit(
            f"{signal!r} has no value within max_delay = {model.max_delay} {catalog.grid.unit}s of the origin"
        )

    timed = [signal for signal in model.predictors if signal not in model.attributes.root]
    timed += [target] if model.has_terms_of_target and target not in timed else []
    offsets = model.offsets({signal: delay(signal) for signal in timed} if model.lags_from == "newest" else {})
    offsets = replace(offsets, target=target, is_logarithmic=model.transform_of(target) in ("log", "log1p"))
    if model.neighbour_means and (by := model.neighbour_means.by):
        empty = [code for code, label in catalog.labels.get(by, {}).items() if not label]
        offsets = replace(
            offsets, shared=np.where(np.isin(statistics.attributes[by], empty), np.nan, statistics.attributes[by])
        )
    if not model.at_target.root and not model.row_scaling():
        return offsets
    latencies = {s: min(delay_from(statistics.series_counts[s]) or 0, model.max_delay) for s in (target, *timed)}
    return replace(offsets, latencies=latencies, known_ahead=list(filter(catalog.is_known_ahead, timed)))
