"""Bases, fits, calibration, reference forecasters and ensembles."""
