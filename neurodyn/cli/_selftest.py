"""Run each kind of work on this machine, in both precisions, against known answers. It takes a
few minutes, and exits with status 1 if a check fails."""

import argparse
import platform
from dataclasses import asdict

from .._files import versions
from .._text import as_text, counted
from ..batching import progress_bar
from ..numerics import default_devices
from ._output import Result


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="default: only on a terminal"
    )


def run(options: argparse.Namespace) -> Result:
    from ..selftest import available, outcomes

    (planned, no_cuda), found = available(), []
    with progress_bar(2 * len(planned), " checks", options.progress) as bar:
        for outcome in outcomes(planned):
            found.append(outcome)
            bar.update(1)
    devices = [dict(platform=d.platform, kind=d.device_kind) for d in default_devices()]
    software = versions() | dict(python=platform.python_version())
    failed = [outcome for outcome in found if not outcome.passed]
    rows = [
        [
            o.check,
            o.precision,
            "ok" if o.passed else "FAILED",
            f"{o.seconds:.1f}",
            "".join(o.remarks),
        ]
        for o in found
    ]
    lines = [
        f"neurodyn {software['neurodyn']} with JAX {software['jax']}, on "
        f"{counted(len(devices), 'device')}: {devices[0]['kind']}.",
        "",
        as_text(["check", "precision", "result", "seconds", "back end"], rows),
        "",
        *(f"{o.check}, {o.precision}: {text}." for o in failed for text in o.failures),
        *([f"The CUDA kernel was not checked: {no_cuda}"] if no_cuda else []),
        f"{len(found) - len(failed)} of {len(found)} checks passed.",
    ]
    checks = [asdict(outcome) | dict(passed=outcome.passed) for outcome in found]
    data = dict(passed=not failed, versions=software, devices=devices, checks=checks)
    return Result("\n".join(lines), data | dict(cuda_skipped=no_cuda), not failed)
