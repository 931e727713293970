"""The job's [cluster] table."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mpfdist.spec.values import Count, Flag, Names, Section

Word = Annotated[str, Field(pattern=r"^[\w.@:,+/=-]+$")]
"""Text that goes into a shell script, and so may hold nothing that a shell or a queue would interpret."""


class ClusterSpec(Section):
    """Workers to request from a batch queue, through dask-jobqueue."""

    kind: Literal["slurm", "pbs"]
    """The queueing system."""
    jobs: Count = 1
    """How many batch jobs to keep in the queue. One that ends is replaced."""
    cores: Count = 1
    """Cores in each batch job. Each runs one single-threaded worker."""
    memory: Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?[kKMGT]i?B$")] = "4GB"
    """Memory of each batch job."""
    walltime: Word = "01:00:00"
    """The time limit of each batch job."""
    queue: Word | None = None
    """The queue or partition."""
    account: Word | None = None
    """The account to charge."""
    prologue: Names = ()
    """Shell lines to run before the workers start, such as `module load python`."""
    wait: Count = 3600
    """Seconds to wait for the first worker."""
    encrypt: Flag = True
    """Use [TLS](clusters.md#slurm-and-pbs), so that only this run's workers can connect."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Further arguments of dask-jobqueue's cluster, such as `interface` or `job_extra_directives`."""
