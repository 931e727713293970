"""Write the files of the tutorials and of the demo."""

from collections.abc import Mapping
from pathlib import Path

from mpfdist.examples.epidemic import epidemic, synthetic_panel
from mpfdist.examples.hub import hub
from mpfdist.examples.shop import shop
from mpfdist.filesystem import exists, parquet_bytes, write_bytes

_EXAMPLES = {"shop": shop, "hub": hub, "epidemic": epidemic}


def write_example(name: str, folder: str) -> dict[Path, bool]:
    """Write an example's files, and tell of each whether it is new."""
    return _write_missing(_EXAMPLES[name](), folder)


def write_demo(folder: str, job_text: bytes) -> Path:
    """Write the demo's data and job, keeping either if the folder has it already, and return the job's path."""
    _write_missing({"synthetic.parquet": parquet_bytes(synthetic_panel()), "demo.toml": job_text}, folder)
    return Path(folder, "demo.toml")


def _write_missing(files: Mapping[str, bytes], folder: str) -> dict[Path, bool]:
    is_new = {Path(folder, name): not exists(str(Path(folder, name))) for name in files}
    for path, data in zip(is_new, files.values(), strict=True):
        if is_new[path]:
            write_bytes(str(path), data)
    return is_new
