"""Conformal calibration of the quantiles, on held-out origins or on earlier forecasts."""
