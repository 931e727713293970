"""Fits whose rows come in shards. Each shard gives a summary of bounded size, and nothing holds all the cells.

`survey` and `squares` take one pass each, whatever the df. `sighting` and `search` then take turns for the quantiles.
"""
