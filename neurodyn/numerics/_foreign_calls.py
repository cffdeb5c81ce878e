"""Making XLA's calls to LAPACK, and to other foreign code, survive compilation.

JAX writes such a call with its settings in a side attribute, `mhlo.backend_config`, and leaves it
to XLA's StableHLO simplifier to move them into place. That simplifier fails, in silence, on an
empty slice of a concatenation with an empty part, such as the multipliers of a problem with no
constraints. With several threads the program's other functions are still simplified. With one they
are not, their calls lose the settings, and XLA finds "no registered implementation" for them.

So the settings are moved here, as the program is lowered, and nothing rests on the simplifier.
"""

import inspect
from typing import TypeVar

import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

T = TypeVar("T")

_SIDE_ATTRIBUTE = "mhlo.backend_config"
# StableHLO's number for the typed foreign function interface.
_TYPED_FFI = 4


def keep_calls(tree: T) -> T:
    """These arrays, unchanged. Each foreign call that comes before them keeps its settings."""
    return jax.tree.map(_keep_calls.bind, tree)


def _move_settings(op: ir.Operation) -> ir.WalkResult:
    if _SIDE_ATTRIBUTE in op.attributes:
        op.attributes["backend_config"] = op.attributes[_SIDE_ATTRIBUTE]
        op.attributes["api_version"] = ir.IntegerAttr.get(
            ir.IntegerType.get_signless(32), _TYPED_FFI
        )
        del op.attributes[_SIDE_ATTRIBUTE]
    return ir.WalkResult.ADVANCE


def _lower(context: mlir.LoweringRuleContext, value: ir.Value) -> list[ir.Value]:
    context.module_context.module.operation.walk(_move_settings, op_class=stablehlo.CustomCallOp)
    return [value]


_keep_calls = Primitive("keep_calls")
_keep_calls.def_impl(lambda value: value)
_keep_calls.def_abstract_eval(lambda value: value)
batching.defvectorized(_keep_calls)
# A cached rule would run once for each shape, and miss the calls that come later.
# JAX marks that option as temporary, and the package must still load without it.
if "cacheable" in inspect.signature(mlir.register_lowering).parameters:
    mlir.register_lowering(_keep_calls, _lower, cacheable=False)
else:
    mlir.register_lowering(_keep_calls, _lower)
