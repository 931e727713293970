"""Download signals from Delphi's Epidata API into a signal table."""

from mpfdist.notes import Notes
from mpfdist.reading import epidata
from mpfdist.reading.ingest import Ingested, check_output_path, ingest
from mpfdist.spec.data import DataSpec


def fetch(query: epidata.Query, out: str, notes: Notes, *, append: bool, overwrite: bool) -> Ingested:
    """Write or extend the table at `out`. The server's replies are kept until then, so a failed download resumes."""
    check_output_path(out, append=append, overwrite=overwrite)
    replies = epidata.Replies(out)
    rows = epidata.fetch(query, replies, notes)
    keys = tuple(name for name in rows.columns if name not in ("signal", "time_value", "version", "value"))
    table = ingest(DataSpec(keys=keys, freq="daily"), out, Notes(), frame=rows, append=append, overwrite=overwrite)
    replies.remove()
    return table
