"""A small file that would expand or nest past a limit is refused quickly, in little memory."""

import bz2
import gzip
import json
import lzma
import re
import struct
import subprocess
import sys
import zipfile
from importlib.util import find_spec

import polars as pl
import pyarrow as pa
import pytest

from mpfdist import InputError
from mpfdist.reading.files.packing import compression, limits
from tests.helpers import day, read
from tests.reading.test_reader import CLEAN, EXPECTED
from tests.reading.writers import arrow, r_frame, r_sequence, rds, workbook, zipped

BLOCK = bytes(10**7)
EXPANDS = "expand past .* MB. The limit is 100 MB or 200 times"
# The cap is set once the libraries are loaded, and leaves far less than any of these files would take.
UNDER_A_CAP = """
import resource, sys, time, psutil, pyarrow.ipc, python_calamine
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.files.formats import read_files
from mpfdist.spec.data import Reading
if any(path.endswith(".rds") for path in sys.argv):
    import rdata
resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 300 * 10**6,) * 2)
for path in sys.argv[1:]:
    start = time.process_time()
    try:
        read_files([(path, {})], Reading(), Notes())
    except InputError as error:
        print(time.process_time() - start, error)
"""


def big_zip(path, name):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive, archive.open(name, "w") as member:
        member.writelines([BLOCK] * 35)
    return path.read_bytes()


def understated(data):
    """Make the one file of a zip claim to be small."""
    at = data.rindex(b"PK\x01\x02") + 24
    return data[:at] + struct.pack("<I", 1000) + data[at + 4 :]


def far_cell():
    return workbook({"Sheet": [["date", "y"], *[[]] * 99_998, [None] * 16_000 + [1]]})


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_each_kind_is_refused_under_a_cap_on_memory(write, tmp_path):
    zeros = pa.table({"y": pa.chunked_array([pl.zeros(10**7, eager=True).to_arrow()] * 10)})
    archive = big_zip(tmp_path / "scratch", "a.csv")
    files = {
        "a.csv.gz": (gzip.compress(BLOCK) * 300, EXPANDS),
        "a.csv.bz2": (bz2.compress(BLOCK) * 300, EXPANDS),
        "a.csv.xz": (lzma.compress(BLOCK, preset=0) * 100, EXPANDS),
        "a.rda": (gzip.compress(b"RDX3\n" + rds(b"")) + gzip.compress(BLOCK) * 100, EXPANDS),
        "a.zip": (archive, EXPANDS),
        "twice.zip": (zipped({"a.zip": archive}), EXPANDS),
        "false.zip": (understated(archive), "damaged"),
        "a.xlsx": (big_zip(tmp_path / "scratch", "xl/sharedStrings.xml"), EXPANDS),
        "far.xlsx": (far_cell(), "Clear the stray cells, which reach row 100000 and column WQK"),
        "a.arrow": (arrow(zeros, compression="zstd"), EXPANDS),
        "a.arrows": (arrow(zeros, stream=True, compression="zstd"), EXPANDS),
        "deep.json": ("[" * 10**6, "deeper than the limit of 100 levels"),
        "sparse.json": (json.dumps([{f"f{n}": 1} for n in range(30_000)]), "Give the records the same fields"),
        "lists.json.gz": (gzip.compress(b"[" + b"[]," * 10**7 + b"[]]"), "does not fit in memory"),
    }
    if find_spec("rdata"):
        files["a.rds"] = (rds(r_frame(pl.DataFrame(), {"y": r_sequence(2 * 10**9)})), EXPANDS)
    paths = [str(write(data, name)) for name, (data, _) in files.items()]
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *paths], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    for line, (name, (_, said)) in zip(done.stdout.splitlines(), files.items(), strict=True):
        assert re.search(f"{name}: .*{said}", line)
        assert float(line.split()[0]) < 15


def test_an_ordinary_file_is_read_beyond_the_size_that_any_may_have(write, monkeypatch):
    for module in (limits, compression):
        monkeypatch.setattr(module, "ANY_FILE_BYTES", 1000)
    text = "date,y\n" + "".join(f"{day(n)},0\n" for n in range(5000))
    assert len(read(write(gzip.compress(text.encode())))) == 5000


def test_the_remedies_for_a_file_that_expands_too_far_work(write, monkeypatch):
    monkeypatch.setattr(limits, "ANY_FILE_BYTES", 1000)
    text = CLEAN + "\n" * 10**5
    with pytest.raises(InputError, match="unpack it and give the path"):
        read(write(gzip.compress(text.encode())))
    assert read(write(text)) == EXPECTED
    frame = pl.DataFrame({"date": [day(0), day(1)], "y": 1, "note": "a" * 10**6})
    with pytest.raises(InputError, match="save it as Parquet"):
        read(path := write(arrow(frame, compression="zstd"), "a.arrow"))
    frame.write_parquet(path)
    assert len(read(path)) == 2


def test_archives_may_lie_three_deep(write):
    data = zipped({"a.zip": zipped({"a.csv.gz": gzip.compress(CLEAN.encode())})})
    assert read(write(data)) == EXPECTED
    with pytest.raises(InputError, match="limit of 3 layers"):
        read(write(gzip.compress(data)))


def test_json_may_nest_to_the_limit_and_brackets_in_text_do_not_count(write):
    def nested(depth):
        text = json.dumps([{"date": str(day(0)), "y": 1, "note": '\\"' + "[" * 500 + "\\", "deep": 0}])
        return write(text.replace(": 0", ": " + "[" * (depth - 2) + "]" * (depth - 2)), "a.json")

    assert read(nested(100))[0][-1] == 1
    with pytest.raises(InputError, match="limit of 100 levels"):
        read(nested(101))


def test_a_table_reads_once_its_stray_cell_or_its_odd_fields_are_gone(write, monkeypatch):
    monkeypatch.setattr(limits, "MOST_SPARSE_CELLS", 1000)
    rows = [["date", "y"], *([str(day(n)), n] for n in range(99))]
    with pytest.raises(InputError, match="Clear the stray cells, which reach row 101 and column CW"):
        read(write(workbook({"Sheet": [*rows, [None] * 100 + [1]]}), "a.xlsx"))
    assert len(read(write(workbook({"Sheet": rows}), "a.xlsx"))) == 99
    with pytest.raises(InputError, match="Give the records the same fields"):
        read(write(json.dumps([{"date": time, f"y{y}": y} for time, y in rows[1:]]), "a.json"))
    assert len(read(write(json.dumps([{"date": time, "y": y} for time, y in rows[1:]]), "a.json"))) == 99
