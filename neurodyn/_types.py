"""Type aliases for the arguments that users pass."""

import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

Real: TypeAlias = float | np.floating | np.integer | np.ndarray | Array
"""A real scalar: a Python or NumPy number, or an array of shape (), which may be traced."""

Integer: TypeAlias = int | np.integer | np.ndarray | Array
"""An integer scalar, such as a count."""

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""A number, an array, or nested lists or tuples of those: what `jnp.asarray` converts."""

Seed: TypeAlias = int | np.integer | np.ndarray | Array
"""A JAX random key, or an integer from which one is made."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file or a folder."""
