"""Files beyond each of the readers' limits, read in a process that may map 2 GB."""

from __future__ import annotations

import bz2
import gzip
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import zstandard

from benchmarks.harness import Table, Verdict, in_new_process

CAP = 2_000_000_000
MIB = 1 << 20
BANNER = b"%%MatrixMarket matrix coordinate integer general\n"

#: Importing is done before the clock starts, and before the cap is set.
_TIMED = """
import resource, time
import countwise as cw
cw.io.read_counts({small!r})
read = cw.io.{reader}
resource.setrlimit(resource.RLIMIT_AS, ({cap}, {cap}))
start = time.perf_counter()
try:
    read({path!r})
except (ValueError, MemoryError) as error:
    print(time.perf_counter() - start, error)
"""


def hollow(start: bytes, size: int) -> Callable[[Path], None]:
    """Make a file that starts with real text, and takes no room on disk for the rest."""

    def write(path: Path) -> None:
        with path.open("wb") as file:
            file.write(start)
            file.truncate(size)

    return write


def repeated(pack: Callable[[bytes], bytes], start: bytes, piece: bytes, times: int) -> Callable[[Path], object]:
    """Make a compressed file of many equal members."""
    return lambda path: path.write_bytes(pack(start) + pack(piece) * times)


def zip_of_blanks(path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive, archive.open("a.csv", "w") as member:
        for _ in range(400):
            member.write(b"\n" * MIB)


def zip_of_many(path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for k in range(100_001):
            archive.writestr(f"{k}.txt", "")


def biom_claiming_ids(path: Path) -> None:
    with h5py.File(path, "w") as file:
        for axis in ("observation", "sample"):
            file.create_dataset(f"{axis}/ids", (10**8,), h5py.string_dtype(), chunks=True)


def cases() -> dict[str, tuple[str, Callable[[Path], object], str]]:
    """For each limit: the file's name, how to write it, and words that its refusal must have."""
    header, blanks = b"gene,a\ng,1\n", b"\n" * (16 * MIB)
    digits = np.random.default_rng(0).choice(np.frombuffer(b"0001,,", np.uint8), 16 * MIB).tobytes()
    member = tarfile.TarInfo("a.txt").tobuf()
    entries = BANNER + b"30000 900000 400000000\n" + b"1 1 1\n" * MIB
    packers = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zst": zstandard.compress}
    whole = "held in memory whole"
    return {
        "a line of 80 MiB": ("a.csv", lambda path: path.write_bytes(header + b"x" * 80 * MIB), "64 MiB for a line"),
        **{
            f"10 GiB of blank lines, as .{ending}": (
                f"a.csv.{ending}",
                repeated(pack, header, blanks, 640),
                "unpacks to",
            )
            for ending, pack in packers.items()
        },
        "400 MiB of blank lines, as .zip": ("a.zip", zip_of_blanks, "unpacks to"),
        "a zip of 100,001 files": ("a.zip", zip_of_many, "100,000 files"),
        "a tar of 100,001 files": ("a.tar", lambda path: path.write_bytes(member * 100_001 + bytes(1024)), "100,000"),
        "a tar of 5 GiB": ("a.tar", hollow(member, 5 << 30), whole),
        "a tar of 5 GiB, as .gz": ("a.tar.gz", repeated(gzip.compress, member, digits, 320), whole),
        "JSON of 5 GiB": ("a.biom", hollow(b'{"id": "' + b"a" * 2 * MIB, 5 << 30), whole),
        "JSON of 5 GiB, as .gz": ("a.biom.gz", repeated(gzip.compress, b'{"data": [', digits, 320), whole),
        "JSON of 5 GiB, packed 100 to 1": (
            "a.biom.gz",
            repeated(gzip.compress, b'{"data": [', digits[:20_000] * 838, 320),
            whole,
        ),
        "a tree of 5 GiB": ("a.nwk", hollow(b"(" + b"a," * MIB, 5 << 30), whole),
        "Matrix Market of 5 GiB": ("matrix.mtx", hollow(entries, 5 << 30), "entries would take"),
        "BIOM that claims 1e8 ids": ("a.biom", biom_claiming_ids, "ids would take"),
        "a count of 2^53": ("a.csv", lambda path: path.write_bytes(header + b"g,%d\n" % 2**53), "below 2**53"),
    }


def limits(folder: Path) -> Table:
    (small := folder / "small.csv").write_text("gene,a\ng,1.0\n")
    rows = []
    for what, (name, write, cause) in cases().items():
        write(path := folder / name)
        reader = "read_newick" if name.endswith(".nwk") else "read_counts"
        code = _TIMED.format(small=str(small), reader=reader, cap=CAP, path=str(path))
        taken, _, message = (in_new_process(code, OPENBLAS_NUM_THREADS="1") or "inf").partition(" ")
        path.unlink()
        is_named = cause in message
        rows.append(
            {
                "file": what,
                "refused after (s)": float(taken),
                "names the cause": "yes" if is_named else f"no: {message.strip()}",
                "target": Verdict(is_named and float(taken) <= 2, "at most 2"),
            }
        )
    method = "One run each, after the imports, in a process whose address space is capped at 2 GB as by `ulimit -v`."
    return Table("Files beyond the limits", method, rows, "console")
