"""Running a netlist in ngspice."""

import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._text import point
from ..numerics import positive


@dataclass(frozen=True, repr=False, eq=False)
class Transient:
    """The result of `circuit.run`.

    Attributes:
        ts: The times that ngspice chose.
        x: The voltages of nodes `x1`, `x2`, …, with a row for each time.
    """

    ts: np.ndarray
    x: np.ndarray

    def __repr__(self) -> str:
        return (
            f"Transient({len(self.ts):,} times, ending at t = "
            f"{self.ts[-1]:g} with x = {point(self.x[-1])})"
        )


def run(netlist: str, timeout: float = 60.0) -> Transient:
    """Simulate a netlist with the `ngspice` on PATH, in batch mode.

    A netlist can hold commands, so run only one that you trust. If ngspice fails, or takes more
    than `timeout` seconds, this raises RuntimeError.
    """
    if not isinstance(netlist, str) or "\n" not in netlist:
        raise TypeError("run takes the text of a netlist, not the name of its file.")
    if (program := shutil.which("ngspice")) is None:
        raise FileNotFoundError(
            "ngspice is not on PATH. Install it with `apt-get "
            "install ngspice` on Debian or Ubuntu, "
            "`brew install ngspice` on macOS, or `conda install -c conda-forge ngspice`."
        )
    limit = float(positive(timeout, "timeout"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "circuit.cir").write_text(netlist, encoding="utf-8")
        command = [program, "-b", "-n", "-r", "circuit.raw", "circuit.cir"]
        binary = os.environ | dict(SPICE_ASCIIRAWFILE="0")
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env=binary,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            raise RuntimeError(
                f"ngspice passed its time limit of {limit:g} s. Raise timeout, or lower t1."
            ) from None
        raw = Path(folder, "circuit.raw")
        data = raw.read_bytes() if raw.exists() else b""
    log = (done.stderr + done.stdout).decode(errors="replace")
    faults = re.findall(r"(?im)^(?!.*neurodyn:).*(?:error|too small|aborted).*$", log)
    header, _, body = data.partition(b"Binary:\n")
    if done.returncode or not body or any("abort" in fault for fault in faults):
        raise RuntimeError(f"ngspice failed: {' '.join(faults[:3]).strip() or log.strip()[-200:]}")
    names = re.findall(r"(?m)^\t\d+\t(\S+)", header.decode(errors="replace"))
    table = np.frombuffer(body, float).reshape(-1, len(names))
    nodes = sorted(
        (int(m[1]), i) for i, name in enumerate(names) if (m := re.fullmatch(r"v\(x(\d+)\)", name))
    )
    if not nodes:
        raise ValueError("The netlist has no nodes x1, x2, … to report.")
    return Transient(table[:, 0].copy(), table[:, [i for _, i in nodes]])
