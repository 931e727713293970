"""A made-up epidemic panel, with the faults of real ones: reporting delays, revisions and gaps."""

from datetime import date, timedelta

import numpy as np
import polars as pl

START = date(2024, 1, 1)


def synthetic_panel(regions: int = 12, days: int = 330, seed: int = 0) -> pl.DataFrame:
    """Make up daily `cases` and `visits` per 100,000, with a row for each version. Visits lead cases by a week.

    A day's cases are first reported the next day, too low, and are revised twice.
    """
    random = np.random.default_rng(seed)
    t = np.arange(days + 7)

    def wander(count: int, size: float) -> np.ndarray:
        shocks = random.normal(size=(count, len(t) + 40))
        kernel = np.hanning(41) / np.linalg.norm(np.hanning(41))
        return size * np.stack([np.convolve(row, kernel, mode="valid") for row in shocks])

    waves = np.sin(2 * np.pi * (t + random.normal(0, 7, (regions, 1))) / 115)
    level = np.exp(random.normal(2.8, 0.35, (regions, 1)) + 0.8 * waves + wander(1, 0.12) + wander(regions, 0.14))
    cases = level[:, :days] * np.exp(random.normal(0, 0.08, (regions, days)))
    visits = 0.2 * level[:, 7:] * np.exp(random.normal(0, 0.12, (regions, days)))
    reported = random.random((regions, days)) > 0.002
    region, day = (axis[reported] for axis in np.indices((regions, days)))
    versions = [
        pl.DataFrame(
            {
                "region": [f"region {number + 1:02d}" for number in region],
                "time_value": [START + timedelta(int(n)) for n in day],
                "version": [START + timedelta(int(n) + delay) for n in day],
                "cases": (cases[reported] * (1 - lacking * random.uniform(0.5, 1.5, len(day)))).round(3),
                "visits": visits[reported].round(3),
            }
        )
        for delay, lacking in ((1, 0.06), (3, 0.02), (10, 0.0))
    ]
    return pl.concat(versions).sort("region", "time_value", "version")


def epidemic() -> dict[str, bytes]:
    """Return the panel as it stands on the day of its newest report."""
    panel = synthetic_panel().filter(pl.col("version") <= pl.col("time_value").max() + timedelta(1))
    return {"signals.csv": panel.write_csv().encode()}
