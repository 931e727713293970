"""What `score` scores against."""

from mpfdist.data.archive import Archive
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.reader import read_archive
from mpfdist.spec.data import DataSpec
from mpfdist.store.run import Run, staged_input, stored_data
from mpfdist.words import listing


def load_truth(run: Run | None, spec: DataSpec | None, target: str | None, notes: Notes) -> tuple[Archive, str]:
    """The archive to score against, and its signal: the file of `spec`, or else the run's own data."""
    if spec is None:
        if run is None:
            raise InputError("there is nothing to score against; give a run's folder, or --truth")
        staged_input(run)  # a simulation has no forecasts to score
        if target not in (None, run.info["job"]["forecast"]["target"]):
            raise InputError("--target names a signal of --truth; give that file too")
        target = run.info["job"]["forecast"]["target"]
        try:
            return stored_data(run, target), target
        except InputError as error:
            raise InputError(f"{error}. Or give --truth.") from None
    if run is not None:
        catalog = staged_input(run).catalog
        if spec.keys is None and len(catalog.key_names) != 1:
            spec = spec.model_copy(update={"keys": catalog.key_names})
        if target is None and not spec.derive:  # the run's target, derived as the run derived it
            spec = spec.model_copy(update={"derive": catalog.derive})
        target = target or run.info["job"]["forecast"]["target"]
    truth = read_archive(spec, {target: "--target (by default the run's)"} if target else None, notes)
    if target is None and len(truth.catalog.signals) > 1:
        raise InputError(f"the truth has the signals {listing(truth.catalog.signals)}; name one with --target")
    return truth, target or truth.catalog.signals[0]
