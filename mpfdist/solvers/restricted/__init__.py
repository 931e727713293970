"""Fits under a penalty on the coefficients, or under bounds on the predictions."""
