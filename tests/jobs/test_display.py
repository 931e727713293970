"""Printed tables keep the digits that matter."""

import polars as pl
import pytest

from mpfdist.jobs._display import show_table


@pytest.mark.parametrize(
    ("values", "shown"),
    [([123.456, float("nan")], ["123.456", "nan"]), ([20_000.4, 123.456, 1.004], ["20,000", "123", "1.004"])],
)
def test_decimals_are_dropped_only_from_large_numbers_in_a_table_of_larger_ones(capsys, values, shown):
    show_table(pl.DataFrame({"mae": values}))
    assert capsys.readouterr().out.split()[2:] == shown
