"""A large Parquet table is read a range of series at a time, with the result and the refusals of the whole."""

import gc
import os
import random
import re
from dataclasses import replace
from datetime import timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from mpfdist import InputError
from mpfdist.data.in_pieces import PanelInPieces
from mpfdist.notes import Notes
from mpfdist.plan.hashing import ArchiveDigests
from mpfdist.reading.ingest import ingest
from mpfdist.reading.large.pieces import read_panel
from mpfdist.reading.times import intervals
from mpfdist.spec.data import DataSpec
from tests.helpers import day, panel, versioned
from tests.reading.random_tables import random_case

SEEDS = range(int(os.environ.get("MPFDIST_EXAMPLES", 12)))
NUMBER = pl.col("geo_value").str.slice(1).cast(int)
DATA = panel([f"k{number:02d}" for number in range(24)], days=50)


def two_keys(folder):
    keyed = DATA.with_columns(store=pl.format("s{}", NUMBER // 12), item=NUMBER % 12).drop("geo_value")
    keyed.with_columns(pl.col("time_value").dt.strftime("%m/%d/%Y")).write_parquet(folder / "a.parquet")


def hive_folders(folder):
    versioned(DATA).write_parquet(folder, partition_by="geo_value")


def long_with_a_signal_in_few_series(folder):
    long = DATA.unpivot(index=["geo_value", "time_value"], variable_name="signal")
    long.filter((pl.col("signal") == "x") | (NUMBER > 20)).write_parquet(folder / "a.parquet")


def parquet_and_csv(folder):
    DATA.drop("y").with_columns(pl.col("geo_value").cast(pl.Categorical)).write_parquet(folder / "a.parquet")
    DATA.drop("x").filter(NUMBER > 9).with_columns(" " + pl.col("geo_value")).write_csv(folder / "b.csv")


def a_key_that_shows_late(folder):
    web = DATA.filter(pl.col("time_value") > day(20)).with_columns(pl.col("y") + 1, channel=pl.lit("web"))
    pl.concat([DATA.with_columns(channel=pl.lit("shop")), web]).write_parquet(folder / "a.parquet")


def last_series_too_short_to_tell_day_from_month(folder):
    short = panel([f"z{number:03d}" for number in range(150)], days=6)
    pl.concat([DATA, short]).with_columns(pl.col("time_value").dt.strftime("%d/%m/%Y")).write_parquet(
        folder / "a.parquet"
    )


def some_series_never_revised(folder):
    once = pl.col("version") == pl.col("time_value") + timedelta(1)
    versioned(DATA).filter(once | (NUMBER < 5)).write_parquet(folder / "a.parquet")


def ingested_with_late_versions_in_few_series(folder):
    delay = pl.duration(days=(NUMBER > 21).cast(int))
    frame = DATA.with_columns(version=pl.col("time_value") + delay)
    ingest(DataSpec(), str(folder / "a.parquet"), Notes(), frame=frame)


def all_values(found):
    return pl.concat(piece.values for piece in found.pieces()).sort("signal", "step", "key", "version")


def read(folder, **settings):
    notes = Notes()
    return read_panel(DataSpec(path=folder, **settings), {"y": "the test", "x": "the test"}, notes), notes


@pytest.mark.parametrize(
    "write",
    [
        two_keys,
        hive_folders,
        long_with_a_signal_in_few_series,
        parquet_and_csv,
        a_key_that_shows_late,
        last_series_too_short_to_tell_day_from_month,
        some_series_never_revised,
        ingested_with_late_versions_in_few_series,
    ],
)
@pytest.mark.parametrize("is_held", [False, True])
def test_the_panel_and_its_digests_are_those_of_the_whole(tmp_path, by_pieces, monkeypatch, write, is_held):
    write(tmp_path)
    whole, notes = read(tmp_path)
    digests = ArchiveDigests(whole)
    asked = (["y", "x"], 18640, 18660, whole.catalog.grid.clock(18655), None)
    expected = digests.whole, digests.values(*asked), digests.versions(*asked), whole.newest, whole.steps
    by_pieces(is_held)
    monkeypatch.setattr("mpfdist.reading.large.samples._SAMPLE", 100)
    monkeypatch.setattr("mpfdist.plan.hashing._AT_A_TIME", 70)
    on_disk, piece_notes = read(tmp_path)
    assert isinstance(on_disk, PanelInPieces)
    assert len(on_disk.shelved) > 1
    assert (on_disk.catalog, piece_notes.warnings) == (whole.catalog, notes.warnings)
    assert_frame_equal(on_disk.keys, whole.keys)
    assert_frame_equal(all_values(on_disk), whole.values)
    digests = ArchiveDigests(on_disk)
    assert (digests.whole, digests.values(*asked), digests.versions(*asked), on_disk.newest, on_disk.steps) == expected
    folder = on_disk.shelf.folder
    del on_disk, digests
    gc.collect()
    assert folder is None if is_held else not os.path.exists(folder)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (pl.concat([DATA, DATA[700].with_columns(y=0.0)]), {}),
        (DATA.with_columns(y=pl.when(pl.int_range(pl.len()) == 900).then(float("inf")).otherwise("y")), {}),
        (DATA.with_columns(time_value=pl.int_range(pl.len()).replace(1190, 10**7)), {}),
        (DATA.rename({"x": "xx"}), {}),
        (DATA, {"include": {"geo_value": "nowhere"}}),
        (DATA.with_columns(pl.col("time_value").cast(str).replace(str(day(9)), "soon")), {}),
    ],
)
def test_a_refusal_names_the_same_row_and_remedy(tmp_path, by_pieces, data, settings):
    data.write_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError) as whole:
        read(tmp_path, **settings)
    by_pieces()
    with pytest.raises(InputError) as pieces:
        read(tmp_path, **settings)
    assert str(pieces.value).split(". ")[0] == str(whole.value).split(". ")[0]


WEEKLY = panel([f"z{number:02d}" for number in range(24)], days=20, every=7)


@pytest.mark.parametrize(
    "data",
    [
        pl.concat([DATA, WEEKLY]),
        pl.concat([DATA, WEEKLY.with_columns(pl.col("time_value") + pl.duration(days=NUMBER % 2))]),
        DATA.with_columns(y=pl.when(NUMBER < 20).then(pl.lit("26.125")).otherwise(pl.lit("1.036.125"))),
        DATA.with_columns(y=pl.when(NUMBER < 20).then(pl.lit("15,125")).otherwise(pl.lit("4,5"))),
    ],
)
def test_what_no_piece_can_tell_by_itself_is_inferred_from_the_whole_table(tmp_path, by_pieces, data):
    data.write_parquet(tmp_path / "a.parquet")
    whole, notes = read(tmp_path)
    by_pieces()
    on_disk, piece_notes = read(tmp_path)
    assert isinstance(on_disk, PanelInPieces)
    assert (on_disk.catalog, piece_notes) == (whole.catalog, notes)
    assert_frame_equal(all_values(on_disk), whole.values)


@pytest.mark.parametrize("large", [False, True])
def test_a_label_does_not_depend_on_the_other_values_of_its_column_or_piece(tmp_path, by_pieces, large):
    grades = DATA.with_columns(x=pl.when(pl.int_range(pl.len()) == 1190).then(1.5).otherwise(NUMBER % 3))
    grades.write_parquet(tmp_path / "a.parquet")
    if large:
        by_pieces()
    found, _ = read(tmp_path, categories="x")
    labels = found.catalog.labels["x"]
    assert isinstance(found, PanelInPieces) == large
    assert sorted(labels.values()) == ["0.0", "1.0", "1.5", "2.0"]
    assert set(all_values(found).filter(signal=1)["value"]) == labels.keys()


def read_case(case, folder):
    """Return the panel and the notes, or else the cause of the refusal. Any of several bad rows may be named."""
    spec, notes = DataSpec(**case.write(folder)), Notes()
    try:
        return read_panel(spec, dict.fromkeys(case.signals, "the test"), notes, may_be_text=case.signals[1:]), notes
    except InputError as error:
        return None, re.sub(r"\S*/data/\S+|'[^']*'|[-\d][-+\d.,:]*|None", "_", str(error).split(". ")[0])


@pytest.mark.parametrize("seed", SEEDS)
def test_reading_in_pieces_equals_reading_whole(tmp_path, by_pieces, monkeypatch, seed):
    case = random_case(seed)
    whole, notes = read_case(case, tmp_path)
    by_pieces()
    monkeypatch.setattr("mpfdist.data.archive.MOST_WHOLE", 1e-9)
    monkeypatch.setattr("mpfdist.reading.large.pieces._HELD", 1e18 * (seed % 2))
    monkeypatch.setattr("mpfdist.data.archive.PIECE", 300)
    monkeypatch.setattr("mpfdist.reading.large.samples._SAMPLE", 100)
    monkeypatch.setattr("mpfdist.reading.large.samples._MOST_SPELLINGS", 600)
    on_disk, piece_notes = read_case(case, tmp_path)
    if whole is None or on_disk is None:
        assert piece_notes == notes
        return
    assert isinstance(on_disk, PanelInPieces) or "was read whole" in " ".join(piece_notes.facts)
    assert on_disk.catalog == whole.catalog
    assert_frame_equal(on_disk.keys, whole.keys)
    assert_frame_equal(all_values(on_disk), whole.values, check_exact=True)
    assert set(piece_notes.warnings) == set(notes.warnings)
    assert {fact for fact in piece_notes.facts if "was read whole" not in fact} == set(notes.facts)


def by_name(found):
    """Return what was read, with signals and keys by name, since their order is that of the columns and files."""
    catalog, values = found.catalog, found.values
    signals = pl.Series("signal", catalog.signals).gather(values["signal"])
    rows = values.drop("key").with_columns(signals).hstack(found.key_frame(values["key"]))
    rows = rows.select(sorted(rows.columns))
    facts = catalog.grid, catalog.labels, set(catalog.known_ahead), set(catalog.versioned)
    return rows.sort(rows.columns), (*facts, dict(zip(catalog.signals, catalog.begins, strict=True)))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_rows_columns_and_files_changes_nothing(tmp_path, seed):
    case, draw = random_case(seed, with_faults=False), random.Random(seed)
    case.has_csv = False
    if case.settings.get("duplicates") in ("first", "last"):
        case.settings["duplicates"] = "sum"
    frames = [
        frame.sample(fraction=1, shuffle=True, seed=seed + 1).select(draw.sample(frame.columns, frame.width))
        for frame in reversed(case.frames)
    ]
    (first, notes), (second, other_notes) = read_case(case, tmp_path), read_case(replace(case, frames=frames), tmp_path)
    if first is None or second is None:
        assert first is second, (notes, other_notes)
        return
    (rows, facts), (other_rows, other_facts) = by_name(first), by_name(second)
    assert facts == other_facts
    # Duplicates are added up in the order of the rows, as stored runs and tables have them, which moves the last bit.
    assert_frame_equal(rows, other_rows, check_exact="duplicates" not in case.settings, rel_tol=1e-15, abs_tol=0)


@pytest.mark.parametrize("large", [False, True])
def test_a_float_key_keeps_its_point_in_a_piece_that_has_no_fraction(tmp_path, by_pieces, large):
    (folder := tmp_path / "data").mkdir()
    data = DATA.with_columns(geo_value=NUMBER + 0.5 * (NUMBER == 23)).drop("x")
    data.write_parquet(folder / "a.parquet")
    data.select(pl.col("geo_value").unique(), x=7).write_csv(tmp_path / "facts.csv")
    if large:
        by_pieces()
    found, _ = read(folder, attributes=str(tmp_path / "facts.csv"))
    assert isinstance(found, PanelInPieces) == large
    assert found.keys["k0"].to_list() == sorted(["23.5", *(f"{number}.0" for number in range(23))])
    assert set(all_values(found).filter(signal=1)["value"]) == {7}


@pytest.mark.parametrize(
    ("days", "gaps"),
    [
        ([[0, 1, 3], [0, 1, 3], [0, 1, 3]], [(1, 3), (2, 3)]),
        ([[0, 1, 3], [0, 1, 3], [0, 7, 14]], [(1, 2), (2, 2), (7, 2)]),
        ([[0, 1, 0, 1], [0, 1]], [(1, 2)]),
        ([[3, 0, 1], [3, 0, 1]], [(1, 2), (2, 2)]),
    ],
)
def test_intervals_are_counted_for_every_series_whether_or_not_their_times_are_alike(monkeypatch, days, gaps):
    rows = [(f"k{key}", day(own), 1.0) for key, owns in enumerate(days) for own in owns]
    counted, add_up = [], intervals._summed
    monkeypatch.setattr(intervals, "_summed", lambda pairs: counted.append(add_up(pairs)) or counted[-1])
    data = pl.DataFrame(rows, ["geo_value", "time_value", "y"], orient="row")
    read_panel(DataSpec(freq="daily"), {"y": "the test"}, Notes(), data)
    found = intervals.Intervals(counted[0], len(days)).gaps(lambda times: times.to_physical().to_numpy())
    assert sorted(found.select("gap", "count").rows()) == gaps
