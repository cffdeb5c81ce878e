"""`ClosedJaxpr`, which JAX 0.12 exports under an alias that type checkers take as private."""

from jax.extend import core

ClosedJaxpr = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]
