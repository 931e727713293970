"""Compare the outputs of two runs whose arithmetic differs in order, and so by rounding."""

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

_NOT_PLACE = ("value", "uncalibrated", "reason", "loss")


def in_order(table):
    table = table.select(sorted(table.columns))
    return table.sort([name for name in table.columns if name not in _NOT_PLACE], maintain_order=True)


def assert_same_forecasts(one, other, renamed=lambda table: table):
    """Assert that two runs made the same forecasts. `renamed` takes the other's names back to the first one's.

    Where a quantile's optimum is not unique, as with an indicator that has an even number of cells, solvers agree on
    the loss alone. So quantiles may differ only if every fit has the same cells and loss, and every mean is the same.
    """
    assert one.info["failures"] == other.info["failures"]
    skipped = (in_order(table.drop("reason")) for table in (one.skipped, renamed(other.skipped)))
    assert_frame_equal(*skipped)
    first, second = in_order(one.forecasts), in_order(renamed(other.forecasts))
    assert_frame_equal(first.drop("value", "uncalibrated"), second.drop("value", "uncalibrated"))
    differing = first.filter(~np.isclose(first["value"], second["value"], rtol=1e-4, atol=1e-4))
    assert differing.filter(output_type="mean").is_empty()
    if len(differing):
        columns = ["model", "df", "as_of", "member", "quantile", "rows", "cells", "fitted_df", "loss"]
        fits = [in_order(run.fits.filter(pl.col("strength").is_null()).select(columns)) for run in (one, other)]
        assert_frame_equal(*fits, rel_tol=1e-7, abs_tol=1e-7)
        assert len(fits[0]), differing
