"""Run an earlier release beside this checkout, in the same environment."""

import io
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent
FIRST = "6567130"
"""The commit of the first release, which wrote format 1."""
SECOND = "42b9023"
"""The commit of the second release, which wrote format 2."""


@dataclass(frozen=True)
class Code:
    """A copy of mpfdist's source."""

    folder: Path

    def python(self, *arguments: object) -> str:
        """What Python prints when it, and any worker that it starts, has this mpfdist."""
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(self.folder)},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(done.stdout + done.stderr)
        return done.stdout

    def command(self, *arguments: object) -> str:
        return self.python("-m", "mpfdist", *arguments)


CURRENT = Code(ROOT)


def release(commit: str, folder: Path) -> Code | None:
    """Unpack a commit from git's history into `folder`. None if the history does not have it."""
    try:
        packed = subprocess.run(["git", "archive", commit, "mpfdist"], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(folder, filter="data")
    code = Code(folder)
    code.python("-m", "compileall", "-q", "mpfdist")
    assert Path(code.python("-c", "import mpfdist; print(mpfdist.__file__)").strip()).is_relative_to(folder)
    return code
