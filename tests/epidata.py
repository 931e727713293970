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
    first, last = (datetime.strptime(text, "%Y%m%d") for text in query["time_values"].split("-"))
    newest = int(query.get("as_of") or query["issues"].split("-")[1])
    rows = []
    for time in (first + timedelta(n) for n in range((last - first).days + 1)):
        values = np.random.default_rng([stamp(time), len(query["signals"])]).uniform(5, 9, len(places))
        for place, value in zip(places, values, strict=True):
            versions = [
                {"geo_value": place, "time_value": stamp(time), "issue": issue, "value": value + rise}
                for rise, delay in enumerate((1, 4))
                if (issue := stamp(time + timedelta(delay))) <= newest
            ]
            rows += versions[-1:] if "as_of" in query else versions
    return 200, {"result": 1 if rows else -2, "epidata": rows, "message": "success"}


@contextlib.contextmanager
def serving(answer):
    """`answer` takes a query and gives a status and a body. Yields the URL, and a list of the queries."""
    queries = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            queries.append(dict(parse_qsl(urlparse(self.path).query)))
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
