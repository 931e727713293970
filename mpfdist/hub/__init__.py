"""The hubverse: other teams' forecasts in, comparisons and submissions out."""
