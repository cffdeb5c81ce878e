"""How long the README's command takes, and how soon Ctrl-C stops a study."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time

from _timing import header, row

IMPORT = [sys.executable, "-c", "import diffrax, matplotlib.pyplot"]
STUDY = [sys.executable, "-m", "neurodyn", "study", "cubic-sphere", "--starts"]
ROUNDS = 5


def seconds(command: list[str], folder: str) -> float:
    begin, env = time.perf_counter(), os.environ | dict(NEURODYN_CACHE=folder)
    subprocess.run(command, cwd=folder, env=env, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - begin


def one_round() -> tuple[float, ...]:
    readme = [*STUDY, "10000", "--plot", "study.png"]
    with tempfile.TemporaryDirectory() as folder:
        return tuple(seconds(command, folder) for command in (IMPORT, readme, readme))


def to_stop(after: float) -> float:
    command = [*STUDY, "1e8", "--summary-only", "--no-cache"]
    # A shell starts a background job with Ctrl-C ignored.
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=heed) as study:
        time.sleep(after)
        begin = time.perf_counter()
        study.send_signal(signal.SIGINT)
        try:
            study.communicate(timeout=30)
        finally:
            study.kill()
        return time.perf_counter() - begin


def main() -> None:
    times = list(map(statistics.median, zip(*(one_round() for _ in range(ROUNDS)), strict=True)))
    header("command", "seconds", "multiple of the imports")
    names = ("the imports alone", "the README's, the first time", "the README's, after that")
    for name, own in zip(names, times, strict=True):
        row(name, f"{own:.1f}", f"{own / times[0]:.1f}×")
    # These land in tracing, in LLVM and in the kernel.
    slowest = max(to_stop(factor * times[0]) for factor in (1.2, 1.5, 1.8, 3))
    row("from Ctrl-C to the exit, at worst", f"{slowest:.1f}", "")


if __name__ == "__main__":
    main()
