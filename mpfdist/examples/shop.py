"""A made-up shop's orders, with a trend, a week, a year, holidays and price cuts, and its plan of prices."""

from datetime import date

import holidays
import numpy as np
import polars as pl

_FIRST, _LAST, _PLAN_ENDS = date(2022, 1, 1), date(2025, 9, 30), date(2025, 12, 31)
_REGIONS = {"east": 1.0, "north": 0.6, "west": 1.5}
_PRODUCTS = {"coffee": (9.0, 16), "tea": (5.0, 9)}
"""Each product's usual price, and its orders a day in a region of size 1."""
_WEEKDAYS = np.array([0.85, 0.85, 0.9, 0.95, 1.15, 1.4, 0.9])
_CUT, _LIFT = 0.8, 1.45  # In a week of price cuts, these are the factors on the price and on the orders.


def shop() -> dict[str, bytes]:
    random, days = np.random.default_rng(0), pl.date_range(_FIRST, _PLAN_ENDS, eager=True)
    t, of_year = np.arange(len(days)), days.dt.ordinal_day().to_numpy()
    is_holiday = days.is_in(list(holidays.country_holidays("US", years=range(2022, 2026)))).to_numpy()
    shape = (1 + t / 3000) * (1 + 0.2 * np.cos(2 * np.pi * of_year / 365)) * np.where(is_holiday, 0.4, 1.0)
    shape *= _WEEKDAYS[days.dt.weekday().to_numpy() - 1]
    orders, plan = [], []
    for product, (usual, rate) in _PRODUCTS.items():
        is_cut = (random.random(len(t) // 7 + 2) < 0.15)[(t + 5) // 7]
        for region, size in _REGIONS.items():
            names = {"region": region, "product": product}
            rows = pl.DataFrame({"date": days, **names, "price": np.where(is_cut, _CUT * usual, usual)})
            counts = random.poisson(size * rate * shape * np.where(is_cut, _LIFT, 1.0))
            own = rows[np.repeat(t, counts)].filter(pl.col("date") <= _LAST).drop("price")
            orders.append(own.with_columns(units=1 + random.poisson(0.5, len(own))))
            plan.append(rows)
    table = pl.concat(orders).sort("date", maintain_order=True)
    return {"orders.csv": table.write_csv().encode(), "prices.csv": pl.concat(plan).write_csv().encode()}
