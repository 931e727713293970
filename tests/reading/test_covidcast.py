from datetime import date

import polars as pl
import pytest

from tests.epidata import history, serving, without_a_key
from tests.helpers import day


@pytest.fixture
def fetch(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("DELPHI_EPIDATA_KEY", "not-a-key")
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def run(answer, *options, signals=("y=jhu-csse:confirmed", "fb-survey:cli"), sources=None):
        out = tmp_path / "t.parquet"
        with serving(answer, sources) as (url, queries):
            status, said = cli(
                "fetch", *signals, "--geo-type", "county",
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
    assert (queries[0]["time_type"], queries[0]["time_values"]) == ("week", "202053-202106")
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


@pytest.mark.parametrize(
    ("as_of", "week"), [("2021-01-11", "202101"), ("2021-01-15", "202101"), ("2021-01-16", "202102")]
)
def test_a_weekly_snapshot_has_only_the_weeks_that_were_over(fetch, as_of, week):
    def newest(query):
        row = {"geo_value": "ca", "time_value": 202053, "issue": int(query["as_of"]), "value": int(query["as_of"])}
        return 200, {"result": 1, "epidata": [row]}

    table = fetch(newest, "--weekly", "--as-of", as_of)[3]
    assert table.select("version", "y").rows() == [(date.fromisoformat(as_of), int(week))]


def test_without_a_key_the_limits_are_kept_or_named_at_once(fetch, monkeypatch, tmp_path):
    expected = fetch(history, "--until", day(60))[3]
    monkeypatch.delenv("DELPHI_EPIDATA_KEY")
    status, said, queries, _ = fetch(without_a_key(history), "--overwrite")
    assert (status, queries, "80 requests" in said, "DELPHI_EPIDATA_KEY" in said) == (2, [], True, True)
    for options, requests in (
        (["--geo-values", "01001,06037", "--until", day(60)], 4),
        (["--end", day(9)], 20),
        (["--as-of", day(60)], 2),
    ):
        status, said, queries, table = fetch(without_a_key(history), "--overwrite", *options)
        assert (status, len(queries)) == (0, requests), said
        assert table.join(expected, on=["geo_value", "time_value", "y", "cli"], how="anti").is_empty()


def test_what_was_fetched_before_a_refusal_is_not_asked_for_again(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("DELPHI_EPIDATA_KEY", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    answers = [without_a_key(history, most=7)]
    with serving(lambda query: answers[-1](query)) as (url, queries):
        command = ["fetch", "a:b", "--geo-type", "county", "--start", day(0), "--end", day(9), "--url", url]
        status, said = cli(*command, "--out", tmp_path / "t.parquet")
        assert (status, "7 answers so far kept" in said) == (2, True)
        answers.append(without_a_key(history, most=7))
        assert cli(*command, "--out", tmp_path / "t.parquet")[0] == 0
    assert (len(queries), len(pl.read_parquet(tmp_path / "t.parquet"))) == (8 + 3, 2 * 10 * 2)
    assert [path.name for path in tmp_path.iterdir()] == ["t.parquet"]


ARCHIVE = """signal,report_time,geo_type,geo_value,fill_method,reference_time,value
s,2021-01-14T01:00:00Z,county,01001,source,2021-01-09,1.5
s,2021-01-14T19:00:00Z,county,01001,source,2021-01-09,2.5
s,2021-01-21T01:00:00Z,county,01001,source,2021-01-09,3.5
s,2021-01-21T01:00:00Z,county,01001,fill_zero,2021-01-09,0
s,2021-01-21T01:00:00Z,county,01001,source,2020-01-04,9
"""


def test_a_signal_that_has_moved_comes_from_version_5(fetch):
    def both(query):
        return (200, ARCHIVE) if query["path"].startswith("/v5/") else history(query)

    asked = {"signals": ["y=some:s", "old=some:gone"], "sources": {"some": {"signals": ["s"]}}}
    _, said, queries, table = fetch(both, "--until", day(60), **asked)
    assert [query["path"] for query in queries] == ["/v5/archive/", "/covidcast/", "/covidcast/"]
    assert (queries[0]["report_time_query"], "from version 4: old" in said) == ("<=2021-03-02", True)
    assert table.drop_nulls("y").select("geo_value", "time_value", "version", "y").rows() == [
        ("01001", day(8), day(13), 2.5),
        ("01001", day(8), day(20), 3.5),
    ]
    _, _, queries, table = fetch(both, "--as-of", day(19), "--overwrite", **asked)
    assert (queries[0]["path"], table["y"].drop_nulls().to_list()) == ("/v5/snapshot/", [2.5])


def test_fluview_is_dated_by_its_release_and_needs_no_key(fetch, monkeypatch):
    monkeypatch.delenv("DELPHI_EPIDATA_KEY")
    options, signals = ["--geo-type", "state", "--start", "2010-10-03", "--overwrite"], ["fluview:wili", "fluview:ili"]
    _, said, queries, table = fetch(without_a_key(history), *options, signals=signals)
    assert len(queries) == 53, said
    assert table.filter(geo_value="ca").rows() == [("ca", day(8), day(14), 2, 1), ("ca", day(8), day(21), 3, 1.5)]
    table = fetch(history, *options, "--as-of", day(20), signals=signals)[3]
    assert table.filter(geo_value="ca").rows() == [("ca", day(8), day(20), 2, 1)]


def test_a_daily_signal_is_not_folded_into_weeks(fetch):
    daily = ARCHIVE.replace("source,2020-01-04", "source,2021-01-08")
    status, said, *_ = fetch(
        lambda _: (200, daily), "--weekly", signals=["some:s"], sources={"some": {"signals": ["s"]}}
    )
    assert (status, "leave out --weekly" in said) == (2, True)
