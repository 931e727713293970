"""Download COVIDcast or FluView signals, with their versions or as of a date, into a signal table."""

import re
from argparse import ArgumentParser, Namespace
from datetime import date
from typing import Any

from mpfdist.errors import InputError
from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    day: dict[str, Any] = {"type": date.fromisoformat, "metavar": "DATE"}
    parser.add_argument("signals", nargs="+", metavar="[NAME=]SOURCE:SIGNAL", help="NAME is the column to store it in")
    parser.add_argument("--geo-type", required=True, help="county, state, hrr, msa, hhs or nation")
    parser.add_argument("--geo-values", default="", metavar="A,B", help="only these places")
    parser.add_argument("--start", required=True, help="the first day", **day)
    parser.add_argument("--end", required=True, help="the last day", **day)
    parser.add_argument("--weekly", action="store_true", help="the signals are by epiweek, as FluView's always are")
    versions = parser.add_mutually_exclusive_group()
    versions.add_argument("--as-of", help="one snapshot, as known on this date (default: every version)", **day)
    versions.add_argument("--until", help="every version up to this date", **day)
    parser.add_argument("--url", help="another address for the Epidata API")
    _options.add_signal_table(parser)


def run(options: Namespace) -> None:
    from mpfdist.api.fetching import fetch
    from mpfdist.jobs._display import say, show_notes
    from mpfdist.notes import Notes
    from mpfdist.reading.epidata import Query

    signals = {}
    for text in options.signals:
        match = re.fullmatch(r"(?:([^=]+)=)?([\w.-]+):([\w.-]+)", text)
        if not match or (match[1] or match[3]) in signals:
            example = "cli=fb-survey:smoothed_cli"
            raise InputError(f"{text!r}: write each signal once, as NAME=SOURCE:SIGNAL, such as {example}")
        signals[match[1] or match[3]] = (match[2], match[3])
    query = Query(
        signals=signals,
        geo_type=options.geo_type,
        start=options.start,
        end=options.end,
        geo_values=[place.strip() for place in options.geo_values.split(",") if place.strip()],
        weekly=options.weekly,
        as_of=options.as_of,
        until=options.until,
        url=options.url,
    )
    notes = Notes()
    table = fetch(query, options.out, notes, append=options.append, overwrite=options.overwrite)
    show_notes(notes)
    say(f"{options.out} has {table}.")


if __name__ == "__main__":
    _run_as_module("fetch")
