"""Fits whose rows come in shards. Each shard gives a summary of bounded size, and nothing holds all the cells.

`summaries` and `cross_products` take one pass each. For quantiles, `residual_samples` and `quantile_search` alternate.
"""
