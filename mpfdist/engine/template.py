"""What the process that local workers are forked from imports. It must start no thread of Polars or BLAS."""

import gc

gc.disable()

import distributed.http.worker.prometheus  # noqa: E402, F401

import mpfdist.engine.clusters.readiness  # noqa: E402
import mpfdist.engine.dask_tasks  # noqa: E402
import mpfdist.plan.job  # noqa: E402, F401

gc.freeze()
gc.enable()
