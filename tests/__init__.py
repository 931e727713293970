import os

# The tests run side by side, a core each. Polars reads this once; the processes that tests start do not get it.
if "POLARS_MAX_THREADS" not in os.environ:
    os.environ["POLARS_MAX_THREADS"] = "1"
    import polars

    polars.thread_pool_size()
    del os.environ["POLARS_MAX_THREADS"]
