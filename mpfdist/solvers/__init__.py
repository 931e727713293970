"""Arrays in, coefficients out. Nothing here knows of dates, frames or Dask.

Shapes follow the paper: N rows, m predictors, q aheads, d basis functions. Arrays over cells are held as
(q, N), so that one ahead's cells lie together. A *cell* is named by its flat index into such an array.
"""
