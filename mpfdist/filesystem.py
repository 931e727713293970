"""This module reads and writes local and remote files, through fsspec."""

import contextlib
import io
import os
import tempfile
import uuid
from collections.abc import Iterator
from functools import cache
from typing import IO, TYPE_CHECKING, Any

from mpfdist.digests import digest
from mpfdist.errors import InputError

if TYPE_CHECKING:
    import polars as pl


def is_remote(path: str) -> bool:
    return "://" in path and not path.startswith("file://")


@cache
def _local() -> Any:
    import fsspec

    return fsspec.filesystem("file")


def locate(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """Return the file system that holds `path`, and the path within it."""
    import fsspec

    path = os.fspath(path)
    if not is_remote(path):
        return _local(), os.path.abspath(os.path.expanduser(path.removeprefix("file://")))
    try:
        files, inner = fsspec.core.url_to_fs(path, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        remedy = "Install the s3 extra" if path.startswith("s3") else "Install fsspec's package for it"
        raise InputError(f"{path}: this storage is not available ({error}). {remedy}.") from None
    return files, inner.rstrip("/")


@contextlib.contextmanager
def storage_errors(path: str) -> Iterator[None]:
    """Report a storage failure as bad input. Each storage client has exceptions of its own."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else repr(error)
        raise InputError(f"{path}: {cause}. Check the path, the permissions and any credentials.") from None


def exists(path: str) -> bool:
    files, inner = locate(path)
    with storage_errors(path):
        return bool(files.exists(inner))


def file_lock(path: str) -> Any:
    """Return a lock that makes two commands that change one local path take turns. Object storage has none."""
    import filelock

    if is_remote(path):
        return contextlib.nullcontext()
    return filelock.FileLock(os.path.join(tempfile.gettempdir(), f"mpfdist-{digest(os.path.realpath(path))}.lock"))


def read_bytes(path: str) -> bytes:
    files, inner = locate(path)
    with storage_errors(path):
        return files.cat_file(inner)


def parquet_bytes(frame: "pl.DataFrame", **options: Any) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, **({"compression_level": 1} | options))
    return buffer.getvalue()


def write_bytes(path: str, data: bytes) -> None:
    """Write a file that the user has named, whole or not at all."""
    with storage_errors(path):
        write_whole(path, data)


def write_whole(path: str, data: bytes, scratch: str | None = None) -> None:
    """Write a file so that a reader sees all of it or none. A local file is first written in `scratch`."""
    if is_remote(path):
        files, inner = locate(path)
        files.pipe_file(inner, data)  # An object appears only once its upload is complete.
    else:
        with writing_whole(path, scratch) as file:
            file.write(data)


@contextlib.contextmanager
def writing_whole(path: str, scratch: str | None = None) -> Iterator[IO[bytes]]:
    """Yield a file to write in pieces, which appears at `path` only once it is complete."""
    files, inner = locate(path)
    if is_remote(path):
        with tempfile.TemporaryDirectory(prefix="mpfdist-") as folder:
            with open(local := os.path.join(folder, "upload"), "wb") as file:
                yield file
            files.put_file(local, inner)
        return
    folder = os.path.dirname(inner)
    temporary = os.path.join(scratch or folder, f".{uuid.uuid4().hex}.tmp")
    for needed in {folder, scratch or folder}:
        if not os.path.isdir(needed):
            os.makedirs(needed, exist_ok=True)
    try:
        with open(temporary, "wb") as file:
            yield file
        os.replace(temporary, inner)
    except BaseException:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)
        raise
