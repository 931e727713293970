"""Read a job's data as the run in its folder did, where this release would read it another way."""

from collections.abc import Callable, Mapping
from typing import Any

from mpfdist.data.archive import Panel
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.plan.changes import layout_changes
from mpfdist.spec.data import DataSpec
from mpfdist.store.folder import Store
from mpfdist.store.input_copy import InputCopy

Read = Callable[[DataSpec, Notes], Panel]
_SATURDAY = 2 * 86_400_000_000  # Weeks that end on a Saturday have this anchor.


def stored_layout(store: Store) -> Mapping[str, Any] | None:
    manifest = store.manifest()
    return manifest["inputs"] if manifest is not None and manifest["kind"] == "backtest" else None


def read_as_before(read: Read, spec: DataSpec, stored: Mapping[str, Any] | None, notes: Notes) -> Panel:
    """Read the data, and keep what the job leaves to be inferred as the folder has it, if that is still possible."""
    if stored is None:
        return read(spec, notes)
    afresh, tried, refusal = None, Notes(), None
    try:
        afresh = read(spec, tried)
    except InputError as error:
        refusal = error
    changes = [str(refusal)] if afresh is None else _changes(stored, afresh)
    for settings in _former_settings(spec, stored) if changes else ():
        try:
            archive = read(spec.model_copy(update=settings), again := Notes())
        except InputError:
            continue
        if not _changes(stored, archive):
            notes.take(again)
            notes.warn(
                f"the data was read as the folder's run read it: {archive.catalog.grid}. "
                "In a new folder it would not be "
                f"({changes[0].rstrip('.')})"
            )
            return archive
    if afresh is None:
        raise refusal or AssertionError
    notes.take(tried)
    return afresh


def _changes(stored: Mapping[str, Any], archive: Panel) -> list[str]:
    return layout_changes(stored, InputCopy(Store(""), "", archive.catalog).describe())


def _former_settings(spec: DataSpec, stored: Mapping[str, Any]) -> list[dict[str, Any]]:
    former = {"freq": stored["freq"], "keys": tuple(stored["keys"]), "timezone": stored["time_type"][2]}
    options = [former, former | {"time": stored["time"]}]
    if stored["freq"] == "weekly" and stored["anchor"] == _SATURDAY:
        options.append(former | {"date_format": "epiweek"})
    return [{key: value for key, value in option.items() if getattr(spec, key) is None} for option in options]
