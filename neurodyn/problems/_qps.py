"""Reading QPS files, with HiGHS's reader."""

import bz2
import gzip
import lzma
import os
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy

from ._check import check_size
from ._quadratic import QuadraticProgram

MAX_BYTES, _PIECE = 500_000_000, 2**20
# By their first bytes, since a download often loses or keeps the wrong ending.
_PACKERS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def _unpacked(path: Path) -> bytes:
    """The limit is on what the file unpacks to, so a small one cannot fill the memory."""
    with open(path, "rb") as file:
        head = file.read(8)
    opener = next((own for mark, own in _PACKERS.items() if head.startswith(mark)), open)
    text = bytearray()
    try:
        with opener(path, "rb") as file:
            while len(text) <= MAX_BYTES and (piece := file.read(_PIECE)):
                text += piece
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} cannot be unpacked: {error}.") from None
    if len(text) > MAX_BYTES:
        raise ValueError(f"{path} is too large: the limit is {MAX_BYTES // 10**6} MB, unpacked.")
    return bytes(text)


def read_qps(path: str | os.PathLike) -> QuadraticProgram:
    """Read a QPS or MPS file. A maximisation is returned with its objective negated.

    It may be compressed by gzip, bzip2 or xz. Rows with two finite sides give two rows of G: first
    come all upper sides, then all lower ones.
    """
    import highspy

    path = Path(path)
    text = _unpacked(path).removeprefix(b"\xef\xbb\xbf")
    if b"ENDATA" not in text.upper():
        raise ValueError(f"{path} has no ENDATA line: it is cut short, or is not a QPS file.")
    reader = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS picks the format from the name, and tells of trouble only in its log.
        copy, log = Path(folder, "problem.mps"), Path(folder, "log")
        copy.write_bytes(text)
        options = dict(log_to_console=False, log_file=str(log), small_matrix_value=1e-12)
        for name, value in options.items():
            reader.setOptionValue(name, value)
        status = reader.readModel(str(copy))
        reader.setOptionValue("log_file", "")
        lines = log.read_text(errors="replace").replace(str(copy), str(path)).splitlines()
    faults = [
        s for s in lines if s.startswith("ERROR") or (s.startswith("WARN") and "not def" in s)
    ]
    model = reader.getModel()
    lp, hessian = model.lp_, model.hessian_
    n, m = lp.num_col_, lp.num_row_
    if status == highspy.HighsStatus.kError or faults or n == 0:
        reason = faults[0].partition(":")[2].strip() if faults else "no variables were found"
        raise ValueError(f"{path} cannot be read as a QPS file: {reason}")
    if any(kind != highspy.HighsVarType.kContinuous for kind in lp.integrality_):
        raise ValueError(f"{path} has integer variables, and the networks are continuous.")
    check_size(n, m)

    def dense(part: object, shape: tuple[int, int]) -> np.ndarray:
        columns = tuple(getattr(part, name) for name in ("value_", "index_", "start_"))
        return scipy.sparse.csc_array(columns, shape).toarray()

    C = dense(lp.a_matrix_, (m, n))
    triangle = dense(hessian, (n, n)) if hessian.dim_ else np.zeros((n, n))
    P = triangle + np.tril(triangle, -1).T
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = low == high
    upper, lower = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    return QuadraticProgram(
        sign * P,
        sign * np.array(lp.col_cost_),
        np.concatenate([C[upper], -C[lower]]),
        np.concatenate([high[upper], -low[lower]]),
        C[equal],
        high[equal],
        (np.array(lp.col_lower_), np.array(lp.col_upper_)),
        sign * lp.offset_,
    )
