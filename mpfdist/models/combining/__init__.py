"""Ensembles, which combine the forecasts of other models."""
