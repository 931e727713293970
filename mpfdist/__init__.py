"""Distributed smooth multi-period forecasting on dataframes."""
