from datetime import date

import polars as pl
import pytest

from tests.epidata import history, serving
from tests.helpers import day


@pytest.fixture
def fetch(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("DELPHI_EPIDATA_KEY", "not-a-key")
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def run(answer, *options):
        out = tmp_path / "t.parquet"
        with serving(answer) as (url, queries):
            status, said = cli(
                "fetch", "y=jhu-csse:confirmed", "fb-survey:cli", "--geo-type", "county",
                "--start", day(0), "--end", day(39), "--url", url, "--out", out, *options,
            )  # fmt: skip
        return status, said, queries, pl.read_parquet(out) if out.exists() else None

    return run


def test_every_version_is_fetched_in_pieces(fetch):
    status, _, queries, table = fetch(history, "--until", day(60))
    assert status == 0
    assert {name: queries[0][name] for name in ("data_source", "signals", "geo_type", "time_values", "issues")} == {
        "data_source": "jhu-csse", "signals": "confirmed", "geo_type": "county",
        "time_values": "20210101-20210128", "issues": "20210101-20210302",
    }  # fmt: skip
    assert table.columns == ["geo_value", "time_value", "version", "y", "cli"]
    assert len(table) == 2 * 40 * 2
    assert table.row(1)[:4] == ("01001", day(0), day(4), pytest.approx(table["y"][0] + 1))


def test_a_snapshot_is_dated_by_its_as_of(fetch):
    _, _, queries, table = fetch(history, "--as-of", day(20))
    assert queries[0]["as_of"] == "20210121"
    assert (len(table), table["version"].unique().to_list()) == (2 * 20, [day(20)])


def test_a_truncated_reply_is_asked_for_again_in_halves(fetch):
    def capped(query):
        body = history(query)[1]
        return 200, body | ({"result": 2, "epidata": body["epidata"][:30]} if len(body["epidata"]) > 30 else {})

    assert len(fetch(capped)[3]) == 2 * 40 * 2


def test_weekly_signals_go_by_epiweek(fetch):
    row = {"geo_value": "ca", "time_value": 202101, "issue": 202102, "value": 1.0}
    _, _, queries, table = fetch(lambda query: (200, {"result": 1, "epidata": [row]}), "--weekly")
    assert (queries[0]["time_type"], queries[0]["time_values"]) == ("week", "202053-202104")
    assert table.rows() == [("ca", date(2021, 1, 9), date(2021, 1, 16), 1, 1)]


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        ((200, {"result": -2, "message": "no results"}), "has no county data"),
        ((200, {"result": -1, "message": "unauthenticated"}), "unauthenticated"),
        ((429, "<p>Rate limit exceeded</p>"), "Rate limit exceeded). Set DELPHI_EPIDATA_KEY"),
        ((500, {"message": "down"}), "500 Server Error"),
        ((200, "<html>a login page</html>"), "the server gave no data"),
        ((200, {"result": 2, "epidata": []}), "even one day"),
    ],
)
def test_an_empty_reply_or_a_refusal_writes_nothing(fetch, reply, said):
    status, output, _, table = fetch(lambda query: reply if query["signals"] == "cli" else history(query))
    assert (status, table) == (2, None)
    assert "fb-survey:cli" in output
    assert said in output
