"""This package computes every score, and every comparison of models."""
