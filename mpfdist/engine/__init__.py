"""Dask: the graph, its tasks, the runner and the clusters."""
