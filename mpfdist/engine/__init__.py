"""The task plan, the Dask graph, the cluster and the result store."""
