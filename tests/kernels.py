"""Running a function of one row in a kernel, and pieces from which to make random functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from neurodyn.compiler.cuda import _kernel as cuda
from neurodyn.compiler.cuda._driver import local_gpus
from neurodyn.compiler.native._kernel import NativeKernel


def native(fn, *rows, shared=(), target=None, threads=2):
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*shared, *(row[0] for row in rows))
    results = NativeKernel.of(closed, len(shared), target)(shared, rows, threads)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def by_cuda(fn, *rows, shared=()):
    """It needs the fixture `gpus`."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*shared, *(row[0] for row in rows))
    results = cuda.CudaKernel(closed, len(shared))(shared, rows, local_gpus())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def wild(rng, shape, dtype=float):
    """Ordinary numbers, with every awkward kind among them. Half the rows are all ordinary."""
    huge = np.finfo(dtype).max
    awkward = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, 2.5, -7, 1e9, -3e22, huge, 1e-30]
    values = rng.normal(size=shape) * rng.choice([0.1, 1, 10], shape)
    chance = rng.choice([0, 0, 0.1, 0.9], (shape[0], *[1] * (len(shape) - 1)))
    return np.where(rng.random(shape) < chance, rng.choice(awkward, shape), values).astype(dtype)


def at(b):
    return b.astype(jnp.int32)


def whole(op, dtype):
    return lambda a, b: op((9 * a).astype(dtype), b.astype(dtype)).astype(a.dtype)


def count_down(a, b):
    start = (a, jnp.clip(at(b[0]), 0, 9))
    return lax.while_loop(lambda c: c[1] > 0, lambda c: (jnp.roll(c[0], 1), c[1] - 1), start)[0]


def each_its_own(a, b):
    halve = lambda x, n: lax.while_loop(lambda c: c[1] > 0, lambda c: (c[0] / 2, c[1] - 1), (x, n))
    return jax.vmap(halve)(a, jnp.clip(at(b), 0, 5))[0]


def twice(a):
    return np.arange(len(a)) // 2


def outside(a):
    return 3 * np.arange(len(a)) - len(a) - 2


# Each maps two vectors to a third. These round nothing, or round once, so XLA gives the same bits.
EXACT = {
    **{op.__name__: op for op in (jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.fmod)},
    **{op.__name__: op for op in (jnp.maximum, jnp.minimum, jnp.fmax, jnp.copysign)},
    **{
        op.__name__: lambda a, b, op=op: op(a)
        for op in (jnp.negative, jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round, lax.round)
    },
    "roots": lambda a, b: jnp.where(b > 0, jnp.sqrt(a), jnp.nan_to_num(a)),
    "times zero": lambda a, b: a * (np.arange(len(a)) % 2).astype(a.dtype),
    "padded": lambda a, b: jnp.pad(a[1:], (1, 0)) + jnp.pad(b[:1], (0, len(a) - 1)),
    "clip": lambda a, b: jnp.clip(a, -0.5, b),
    "relu": lambda a, b: jax.nn.relu(a),
    "truths": lambda a, b: jnp.where((a < b) ^ ~jnp.isfinite(a) | (a == b) & (a != 1), a, -b),
    "moved": lambda a, b: jnp.concatenate([a[::2], b[1::2][::-1]]),
    "extremes": lambda a, b: a.at[0].set(jnp.nanmax(a)).at[1].set(jnp.nanmin(b)),
    "places": lambda a, b: a.at[jnp.argmax(b)].set(a[jnp.argmin(b)]),
    "counts": lambda a, b: jnp.cumsum(a > b).astype(a.dtype) * (a > 0).any() - (b > 0).all(),
    "sort": lambda a, b: jnp.sort(a),
    "argsort": lambda a, b: a[jnp.argsort(b)],
    "top_k": lambda a, b: jnp.append(lax.top_k(b, 2)[0], a[lax.top_k(b, len(a) - 2)[1]]),
    "scatter, many": lambda a, b: jnp.outer(a, b).at[at(b), 1:].min(a[1:]).at[at(a[0])].set(b)[1],
    "search": lambda a, b: jnp.searchsorted(jnp.sort(a), b).astype(a.dtype),
    "gather": lambda a, b: a[at(b)],
    "gather, filled": lambda a, b: a.at[at(b)].get(mode="fill", fill_value=4),
    "gather, fixed": lambda a, b: (
        a.at[outside(a)].get(mode="fill") - b.at[outside(a)].get(mode="clip")
    ),
    "rows": lambda a, b: jnp.stack([a, b, -a])[at(b[0])],
    "along": lambda a, b: jnp.take_along_axis(jnp.stack([a, b], 1), at(b)[:, None], 1)[:, 0],
    "slice": lambda a, b: jnp.append(a[2:], lax.dynamic_slice(a, (b[0].astype(int),), (2,))),
    "update": lambda a, b: lax.dynamic_update_slice(a, b[1:3], (at(b[0]),)),
    "set": lambda a, b: a.at[at(b[0])].set(b[1]).at[at(b[2])].set(3, mode="clip"),
    "scatter": lambda a, b: a.at[at(b)].max(jnp.nan_to_num(b) + 1e-3),
    "scatter, fixed": lambda a, b: a.at[outside(a)].set(9, mode="drop").at[twice(a)].min(b),
    "apply": lambda a, b: a.at[twice(a)].apply(jnp.negative),
    "cond": lambda a, b: lax.cond(b[0] > 0, jnp.abs, jnp.floor, a),
    "switch": lambda a, b: lax.switch(at(b[0]), [jnp.abs, jnp.negative, jnp.flip], a),
    "while": count_down,
    "while, mapped": each_its_own,
    "scan": lambda a, b: lax.scan(lambda c, x: ((c[1], x), c[0]), (b[0], b[1]), a, reverse=True)[1],
    "fori": lambda a, b: lax.fori_loop(0, len(a), lambda i, c: c.at[i].set(b[-i]), a),
    "platform": lambda a, b: lax.platform_dependent(a, cpu=jnp.abs, default=jnp.floor),
    "float32": lambda a, b: jnp.where(jnp.abs(a) > 1e-30, a, 0).astype(jnp.float32).astype(a.dtype),
    **{f"{op.__name__} of int32": whole(op, jnp.int32) for op in (lax.div, lax.rem, lax.mul)},
    **{f"{op.__name__} of uint8": whole(op, jnp.uint8) for op in (lax.div, lax.sub, lax.max)},
    **{
        f"{op.__name__} of int16": whole(op, jnp.int16)
        for op in (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)
    },
    "fewer bits": lambda a, b: lax.reduce_precision(a, 5, 3) + lax.reduce_precision(b, 8, 30),
    "saturated": lambda a, b: jnp.where(
        b > 0, a.astype(jnp.uint32) >> 8, a.astype(jnp.int8)
    ).astype(a.dtype),
    "signs of int8": whole(lambda a, b: lax.sign(a) * lax.abs(b) & ~a, jnp.int8),
}
_FUNCTIONS = "exp expm1 log log1p sin cos tan tanh arcsin arctan arcsinh cbrt"
# These agree to a few roundings of their result.
CLOSE = {
    **{name: lambda a, b, name=name: getattr(jnp, name)(a) for name in _FUNCTIONS.split()},
    "arctan2": jnp.arctan2,
    "power": lambda a, b: a ** jnp.clip(b, -9, 9),
    "half powers": lambda a, b: jnp.where(b > 0, a**1.5, a**3.0),
    "whole powers": lambda a, b: jnp.where(b > 0, a**5, a**-2),
    "rsqrt": lambda a, b: lax.rsqrt(a),
    "sigmoid": lambda a, b: jax.nn.sigmoid(a),
    "softplus": lambda a, b: jax.nn.softplus(a),
    "erf": lambda a, b: lax.erf(a),
    "sums": lambda a, b: jnp.cumsum(jnp.clip(a, 0, 1e9)) + jnp.abs(jnp.clip(b, -1e9, 1e9)).sum(),
    "products": lambda a, b: jnp.outer(jnp.tanh(a) + 2, jnp.tanh(b) + 2) @ jnp.cos(b) ** 2,
    "added anywhere": lambda a, b: jnp.abs(a).at[at(b)].add(jnp.clip(a, 0, 1e9)),
    "added twice": lambda a, b: jnp.abs(a).at[twice(a)].add(jnp.clip(b, 0, 1e9)),
}
