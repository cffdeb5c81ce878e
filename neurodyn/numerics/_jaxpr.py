"""`ClosedJaxpr`, which JAX 0.12 exports under an alias that type checkers take as private."""

from jax.extend.core import ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]

__all__ = ["ClosedJaxpr"]
