"""A user's script, which is the same for one device, several, or several processes."""

import os
import signal
import sys

import jax
import numpy as np

if "PORT" in os.environ:
    jax.distributed.initialize(
        f"127.0.0.1:{os.environ['PORT']}",
        2,
        int(os.environ["RANK"]),
        coordinator_bind_address=f"127.0.0.1:{os.environ['PORT']}",
    )
jax.config.update("jax_enable_x64", True)

import neurodyn as nd

example = nd.examples.load("box-volume")
out, count = sys.argv[1], int(sys.argv[2])
calls = []


def starts(key, count):
    calls.append(count)
    if "DIE" in os.environ and os.path.exists(os.environ["CHECKPOINT"]):
        os.kill(os.getpid(), signal.SIGKILL)
    return example.starts(key, count)


backend = os.environ.get("BACKEND", "auto")
options = dict(count=count, key=7, checkpoint=os.environ.get("CHECKPOINT"), backend=backend)
result = nd.study(example.network, starts, example.t1, **options)
shared = dict(devices=jax.device_count(), blocks=len(calls), text=str(result))
np.savez(
    out, x=result.x, status=result.status, rate=result.rate, attractor=result.attractor, **shared
)
