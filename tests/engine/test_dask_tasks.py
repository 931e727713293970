from dask.tokenize import tokenize

from mpfdist.engine.calls import Call
from mpfdist.engine.dask_tasks import as_tasks


class Unhashed:
    def __reduce__(self):
        raise AssertionError("Dask looked into an argument")


def test_dask_tells_tasks_apart_without_hashing_their_arguments():
    tasks, _ = as_tasks({key: Call(id, (Unhashed(),), key) for key in "ab"}, {"a", "b"}, (), {})
    assert len({tokenize(task.func, ensure_deterministic=True) for task in tasks.values()}) == 2
