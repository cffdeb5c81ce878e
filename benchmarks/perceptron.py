"""The active-set method against optax's Adam and L-BFGS, on the same models and starts."""

import argparse
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _timing import header, row, timed
from jaxtyping import Array

from neurodyn.perceptron import Perceptron, fit

PEERS = {
    "Adam": (optax.adam(optax.cosine_decay_schedule(0.05, 5000)), 5000),
    "L-BFGS": (optax.lbfgs(), 300),
}


@functools.partial(jax.jit, static_argnums=0)
def descend(name: str, model: Perceptron, x: Array, y: Array) -> Array:
    """The least QE on the way down the same penalised error."""
    error = lambda model: jnp.sum((model(x) - y) ** 2)
    loss = lambda model: (error(model) + 1e-4 * optax.tree.norm(model, squared=True)) / 2
    optimiser, steps = PEERS[name]
    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry: tuple, _: None) -> tuple:
        model, memory = carry
        value, slope = jax.value_and_grad(loss)(model)
        update, memory = optimiser.update(
            slope, memory, model, value=value, grad=slope, value_fn=loss
        )
        return (optax.apply_updates(model, update), memory), error(model)

    return jnp.nanmin(jax.lax.scan(step, (model, optimiser.init(model)), None, steps)[1])


def compare(name: str, x: np.ndarray, y: np.ndarray, neurons: int, count: int) -> None:
    rng, x = np.random.default_rng(0), x.reshape(len(x), -1)
    draw = lambda: Perceptron(
        rng.random(),
        rng.random(neurons),
        rng.random((neurons, x.shape[1])),
        rng.uniform(3, 5, neurons),
    )
    starts = [draw() for _ in range(count)]
    methods: dict[str, Callable] = {
        "active set": lambda start: fit(x, y, neurons, start=start).error
    }
    methods |= {peer: lambda start, peer=peer: descend(peer, start, x, y) for peer in PEERS}
    for method, run in methods.items():
        run(starts[0])
        timing = timed(lambda run=run: np.array([run(start) for start in starts]), 0)
        errors = timing.result
        exact = f"{(errors < 1e-4).sum()} of {count}"
        row(
            name,
            method,
            f"{np.median(errors):.2g}",
            f"{errors.min():.2g}",
            exact,
            f"{1e3 * timing.later / count:.0f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=10)
    count = parser.parse_args().starts
    jax.config.update("jax_enable_x64", True)
    bits = lambda n: np.array(list(itertools.product([0.0, 1.0], repeat=n)))
    header("data", "method", "median QE", "best QE", "under 1e-4", "ms a start")
    compare("XOR, 2 neurons", bits(2), bits(2).sum(1) % 2, 2, count)
    compare("sine, 3 neurons", np.arange(13) / 2, np.sin(np.arange(13) / 2), 3, count)
    compare("six-bit parity, 6 neurons", bits(6), bits(6).sum(1) % 2, 6, count)
    print(f"\nSix-bit parity with fit's defaults: {fit(bits(6), bits(6).sum(1) % 2, 6)}.")


if __name__ == "__main__":
    main()
