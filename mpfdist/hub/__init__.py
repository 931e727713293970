"""This package scores a run beside the models of a hubverse hub, and exports a run as the hub's submissions."""
