import json

import polars as pl
import pytest

from tests.helpers import day, panel, read, versioned


@pytest.fixture
def add(cli, tmp_path):
    def run(text, *options):
        (tmp_path / "new.csv").write_text(text)
        return cli("ingest", tmp_path / "new.csv", "--out", tmp_path / "table.parquet", *options)

    return run


def test_full_snapshots_become_changed_rows(cli, tmp_path):
    changes = versioned(panel(days=12))
    snapshots = pl.concat(
        changes.filter(pl.col("version") <= day(n))
        .unique(["geo_value", "time_value"], keep="last")
        .with_columns(version=day(n))
        for n in range(1, 16)
    )
    snapshots.write_csv(tmp_path / "all.csv")
    assert cli("ingest", tmp_path / "all.csv", "--out", tmp_path / "t.parquet")[0] == 0
    assert len(pl.read_parquet(tmp_path / "t.parquet")) == len(changes) < len(snapshots)
    assert read(tmp_path / "t.parquet") == read(changes)


def test_appending_adds_revisions_nulls_and_signals_and_can_be_repeated(add, tmp_path):
    assert add("place,date,y\n01,2021-01-01,5\n", "--reported", day(1), "--set", "keys=place")[0] == 0
    for text, reported in (
        ("place,date,y\n01,2021-01-01,NA\n01,2021-01-02,6\n", 2),
        ("place,date,x\n01,2021-01-01,9\n", 1),
        ("place,date,y\n01,2021-01-01,7\n01,2021-01-02,6\n", 3),
        ("place,date,y\n01,2021-01-01,5\n", 1),
    ):
        status, said = add(text, "--append", "--reported", day(reported))
        assert status == 0, said
    assert pl.read_parquet(tmp_path / "table.parquet").select("place", "date", "version", "y", "x").rows() == [
        ("01", day(0), day(1), 5, 9),
        ("01", day(0), day(2), None, 9),
        ("01", day(0), day(3), 7, 9),
        ("01", day(1), day(2), 6, None),
    ]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("location,date,y\na,2021-01-22,1\n", [], "--append"),
        ("location,date,y\na,2021-01-22,1\na,2021-01-29,2\na,2021-02-05,x\n", ["--append"], "row 4, column 'y'"),
        ("location,date,y\na,2021-01-01,3\n", ["--append", "--reported", day(19)], "must be newer"),
        ("location,date,y\na,2021-01-23,3\n", ["--append", "--reported", day(30)], "off the time grid"),
        ("date,y\n2021-01-22,3\n", ["--append"], "has the keys"),
    ],
)
def test_a_failed_ingest_leaves_the_table_as_it_was(add, tmp_path, text, options, said):
    add("location,date,y\na,2021-01-01,1\na,2021-01-08,1\na,2021-01-15,1\n", "--reported", day(20))
    before = (tmp_path / "table.parquet").read_bytes()
    status, output = add(text, *options)
    assert (status, (tmp_path / "table.parquet").read_bytes()) == (2, before)
    assert said in output
    assert {path.name for path in tmp_path.iterdir()} == {"new.csv", "table.parquet"}


def test_a_table_from_a_newer_release_is_refused(cli, tmp_path):
    panel().write_parquet(tmp_path / "t.parquet", metadata={"mpfdist": json.dumps({"format": 2})})
    assert "from a newer mpfdist" in cli("init", tmp_path / "t.parquet", "--out", tmp_path / "job.toml")[1]
