"""Solvers that take arrays and return coefficients. Nothing here knows of dates, frames or Dask.

Shapes follow the paper: N rows, m predictors, q aheads and d basis functions, so that the basis H is (q, d). Whitening
leaves r columns Z, and so p = d·r parameters. Arrays over cells are (q, N), so that one ahead's cells lie together, and
a *cell* is named by its flat index into such an array. A *descent* is minus a gradient.
"""
