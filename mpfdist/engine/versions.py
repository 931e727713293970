"""The release of mpfdist that is running, and the versions of the packages that it runs on."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

from mpfdist._version import __version__


@cache
def build_id() -> str:
    """Return the version and a digest of the source, since two checkouts can share a version and still differ."""
    root, source = Path(__file__).parent.parent, hashlib.blake2b(digest_size=4)
    for path in sorted(root.rglob("*.py"), key=Path.as_posix):
        source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{source.hexdigest()}"


def versions() -> dict[str, str]:
    packages = ("polars", "numpy", "scipy", "dask", "distributed", "pyarrow", "cvxpy")
    return {"mpfdist": build_id(), "python": platform.python_version()} | {p: metadata.version(p) for p in packages}
