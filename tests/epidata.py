"""A local stand-in for Delphi's Epidata API."""

import contextlib
import json
import threading
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlparse

import numpy as np


def stamp(day):
    return int(f"{day:%Y%m%d}")


def history(query, places=("01001", "06037")):
    """Each day is reported the next, and raised by one three days after that."""
    if query["path"] == "/fluview/":
        return fluview(query)
    first, last = (datetime.strptime(query["time_values"].split("-")[end], "%Y%m%d") for end in (0, -1))
    newest = int(query.get("as_of") or query["issues"].split("-")[-1])
    rows = []
    for time in (first + timedelta(n) for n in range((last - first).days + 1)):
        values = np.random.default_rng([stamp(time), len(query["signals"])]).uniform(5, 9, len(places))
        for place, value in zip(places, values, strict=True):
            versions = [
                {"geo_value": place, "time_value": stamp(time), "issue": issue, "value": value + rise}
                for rise, delay in enumerate((1, 4))
                if (issue := stamp(time + timedelta(delay))) <= newest and query["geo_values"] in ("*", place)
            ]
            rows += versions[-1:] if "as_of" in query else versions
    return 200, {"result": 1 if rows else -2, "epidata": rows, "message": "success"}


def fluview(query):
    """The week to 9 January 2021, as it came out on the next two Fridays."""
    rows = [
        {"region": region, "epiweek": 202101, "issue": issue, "release_date": day, "wili": value, "ili": value / 2}
        for region in query["regions"].split(",")
        for issue, day, value in ((202101, "2021-01-15", 2.0), (202102, "2021-01-22", 3.0))
    ]
    return 200, {"result": 1, "epidata": rows}


def without_a_key(answer, most=60):
    """`answer`, within the limits that the service sets for those who have no key."""
    asked = []

    def limited(query):
        asked.append(query)
        lists = ("geo_values", "regions", "time_values", "epiweeks", "issues")
        if sum(any(mark in query.get(name, "") for mark in "*,-") for name in lists) > 2:
            return 401, "<p>Requested too many multiples for anonymous queries</p>"
        return (429, "<p>Rate limit exceeded</p>") if len(asked) > most else answer(query)

    return limited


@contextlib.contextmanager
def serving(answer, sources=None):
    """`answer` takes a query and gives a status and a body. Yields the URL, and a list of the queries for data.

    `sources` is what version 5 says that it has.
    """
    queries = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            address = urlparse(self.path)
            if address.path == "/v5/metadata/":
                status, body = 200, sources or {}
            else:
                queries.append(dict(parse_qsl(address.query), path=address.path))
                status, body = answer(queries[-1])
            self.send_response(status)
            self.send_header("Content-Type", "text/html" if isinstance(body, str) else "application/json")
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/", queries
        finally:
            server.shutdown()
