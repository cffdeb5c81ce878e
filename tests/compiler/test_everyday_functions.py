"""A new release of JAX may trace a function to other primitives. None may lose its support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from everyday import PROMISES
from kernels import native
from numpy.testing import assert_allclose

from neurodyn.compiler._closed_forms import closed_forms
from neurodyn.compiler.intervals._enclosure import Enclosure
from neurodyn.compiler.intervals._formula import node, variables
from neurodyn.compiler.intervals._translate import translate
from neurodyn.compiler.scalars import CannotLower
from neurodyn.compiler.smoothing import Trait, smoothed, traits
from neurodyn.problems._functions import as_pytree, traced

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (6, 3))


def with_gradient(fn):
    """The values, and then the gradient of a weighted sum of them."""

    def both(x):
        values, pull_back = jax.vjp(lambda x: jnp.ravel(fn(x)), x)
        return jnp.append(values, pull_back(np.cos(np.arange(values.size)))[0])

    return both


@pytest.mark.parametrize("name", PROMISES)
def test_value_and_gradient(name):
    promise = PROMISES[name]
    expected = jax.jit(jax.vmap(with_gradient(promise.fn)))(POINTS)
    # As every entry point traces it. Equal traces are what spare a second compilation.
    fn, again = (traced(as_pytree(promise.fn, name), POINTS[0]) for _ in range(2))
    assert jax.tree.structure(fn) == jax.tree.structure(again)
    both, close = with_gradient(fn), dict(rtol=1e-9, atol=1e-11)

    if promise.kernel:
        assert_allclose(native(both, POINTS), expected, **close)
    else:
        with pytest.raises(CannotLower):
            native(both, POINTS)

    found = traits(fn, POINTS[0])
    kinks = (
        "rounded" if Trait.KINKED in found else "branches" if Trait.SWITCHED in found else "none"
    )
    assert kinks == promise.kinks and Trait.UNSMOOTHABLE not in found
    if promise.kinks == "rounded":
        rounded = jax.jit(lambda x, width: with_gradient(lambda x: smoothed(fn, x, width))(x))
        assert_allclose(rounded(POINTS[0], 1e-9), expected[0], atol=1e-7)
        assert not np.allclose(rounded(POINTS[0], 0.1), expected[0], atol=1e-7)

    if promise.proof:
        with closed_forms():
            both = with_gradient(traced(as_pytree(promise.fn, name), POINTS[0]))
        closed = jax.make_jaxpr(lambda t, x: both(x))(0.0, POINTS[0])
        formulas = translate(closed, [node("variable", data="t"), *variables(3)])
        bounds = Enclosure(formulas).ranges(POINTS)
        assert bounds.known.all()
        assert_allclose(bounds.lo.T, expected, **close)
        assert_allclose(bounds.hi.T, expected, **close)
