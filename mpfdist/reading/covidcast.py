"""COVIDcast signals, through Delphi's client epidatpy."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.notes import Notes

_DAYS_A_REQUEST = 28
_TIMEOUT_SECONDS = 300
_FIELDS = ("geo_value", "time_value", "issue", "value")
_DONE, _TRUNCATED, _EMPTY = 1, 2, -2


@dataclass(frozen=True)
class Query:
    signals: Mapping[str, tuple[str, str]]
    """By the column's name: the data source and the signal."""
    geo_type: str
    start: date
    end: date
    geo_values: Sequence[str] = ()
    weekly: bool = False
    as_of: date | None = None
    """One snapshot as of this date. Otherwise every version, up to `until`."""
    until: date | None = None
    url: str | None = None


def fetch(query: Query, notes: Notes) -> pl.DataFrame:
    """A long table of text and numbers, for the reader: signal, geo_value, time_value, version, value."""
    try:
        import epidatpy
        import requests
    except ImportError:
        raise InputError("fetching needs epidatpy; install mpfdist's covidcast extra") from None
    if query.end < query.start:
        raise InputError(f"--start {query.start} is after --end {query.end}; swap them")

    class Session(requests.Session):
        def request(self, *arguments: Any, **options: Any) -> Any:  # the client sets no time limit of its own
            return super().request(*arguments, **options | {"timeout": _TIMEOUT_SECONDS})

    parts = []
    with Session() as session, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        address = {"base_url": query.url} if query.url else {}
        client = epidatpy.EpiDataContext(session=session, use_cache=False, **address)
        for name, (source, signal) in query.signals.items():
            try:
                found = [
                    rows
                    for days in range(0, (query.end - query.start).days + 1, _DAYS_A_REQUEST)
                    for first in [query.start + timedelta(days)]
                    for rows in _request(
                        client, query, name, first, min(first + timedelta(_DAYS_A_REQUEST - 1), query.end)
                    )
                ]
            except requests.RequestException as error:
                refused = error.response is not None and error.response.status_code in (401, 403, 429)
                remedy = (
                    "Set DELPHI_EPIDATA_KEY to a valid API key" if refused else "Check the connection, and try again"
                )
                raise InputError(f"{source}:{signal}: the request failed ({error}). {remedy}.") from None
            except epidatpy.InvalidArgumentException as error:
                raise InputError(f"{source}:{signal}: {error}") from None
            if not found:
                raise InputError(
                    f"{source}:{signal}: the server has no {query.geo_type} data from {query.start} to {query.end}. "
                    "Check the source, the signal, --geo-type and the dates."
                )
            parts += found
    for warning in caught:
        if warning.category is UserWarning:
            notes.warn(f"epidatpy: {warning.message}")
    table = pl.concat(parts).rename({"issue": "version"})
    # A snapshot's `issue` is each row's last revision, not the date it was first known.
    return table.with_columns(version=pl.lit(str(query.as_of))) if query.as_of else table


def _request(client: Any, query: Query, name: str, first: date, last: date) -> Iterator[pl.DataFrame]:
    """The client's `df()` turns a refusal or a truncated reply into a short table, so read the reply itself."""
    from epidatpy import EpiRange
    from epiweeks import Week

    def stamp(day: date) -> int:
        return int(Week.fromdate(day).cdcformat() if query.weekly else f"{day:%Y%m%d}")

    source, signal = query.signals[name]
    versions = {"issues": EpiRange(stamp(first), stamp(query.until or date.today()))}
    call = client.pub_covidcast(
        source,
        signal,
        query.geo_type,
        "week" if query.weekly else "day",
        list(query.geo_values) or "*",
        EpiRange(stamp(first), stamp(last)),
        **({"as_of": stamp(query.as_of)} if query.as_of else versions),
    )
    reply = call.classic(fields=_FIELDS, disable_type_parsing=True)
    result = reply.get("result") if isinstance(reply, dict) else None
    if result == _TRUNCATED and first < last:
        middle = first + (last - first) // 2
        yield from _request(client, query, name, first, middle)
        yield from _request(client, query, name, middle + timedelta(1), last)
    elif result == _TRUNCATED:
        raise InputError(f"{source}:{signal}: even one day, {first}, is more than the server sends. Use --geo-values.")
    elif result not in (_DONE, _EMPTY):
        said = reply.get("message") if isinstance(reply, dict) else reply
        raise InputError(
            f"{source}:{signal}: the server gave no data, and said {str(said)[:200]!r}. Check the request and --url."
        )
    elif reply.get("epidata"):
        types = dict(zip(_FIELDS, (pl.String, pl.Int64, pl.Int64, pl.Float64), strict=True))
        yield pl.DataFrame(reply["epidata"], schema=types).with_columns(signal=pl.lit(name))
