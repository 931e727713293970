"""Exact quantile regression: Newton steps find the cells near the fit, and an interior point solves on those."""
