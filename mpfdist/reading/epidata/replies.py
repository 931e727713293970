"""Keep the server's replies on disk until the table is written, so that a refusal loses none of them."""

import contextlib
import io
import re
from collections.abc import Callable

import polars as pl

from mpfdist.digests import digest
from mpfdist.filesystem import exists, locate, parquet_bytes, read_bytes, write_bytes
from mpfdist.messages import counted

_REPLY = re.compile(r"reply-[0-9a-f]{16}\.parquet")


class Replies:
    def __init__(self, out: str) -> None:
        self.folder = f"{out}.fetching"
        self._used: set[str] = set()

    def get(self, request: object, ask: Callable[[], pl.DataFrame]) -> pl.DataFrame:
        """Return the kept reply to `request`, which must differ from every other, or else `ask` for it and keep it."""
        path = f"{self.folder}/reply-{digest(request)}.parquet"
        if exists(path):
            with contextlib.suppress(pl.exceptions.PolarsError):
                self._used.add(path)
                return pl.read_parquet(io.BytesIO(read_bytes(path)))
        rows = ask()
        if len(rows):  # An empty reply is not kept, since the next try may fill it.
            write_bytes(path, parquet_bytes(rows))
            self._used.add(path)
        return rows

    @property
    def kept(self) -> str:
        """A sentence for the end of an error, which says where the replies so far are."""
        answers = counted(len(self._used), "answer")
        return f" {answers} so far kept in {self.folder}; the same command goes on from there." if self._used else ""

    def remove(self) -> None:
        files, inner = locate(self.folder)
        with contextlib.suppress(OSError):
            for name in files.ls(inner, detail=False):
                if _REPLY.fullmatch(name.rpartition("/")[2]):
                    files.rm_file(name)
            files.rmdir(inner)
