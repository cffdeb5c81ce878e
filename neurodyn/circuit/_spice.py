"""What ngspice computes from the text of an expression, which is not quite the mathematics.

It reads 11 digits of a number, adds 1e-32 to a divisor, stops `exp` at 1e99, and drops the sign of
a power's base. Where it would abort, the value here is NaN.
"""

import ast
import functools
import operator
from collections.abc import Callable, Mapping

import numpy as np
from jax.typing import ArrayLike

_TRIGONOMETRY = "sin cos tan sinh cosh tanh"
_FUNCTIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in f"abs floor ceil sqrt {_TRIGONOMETRY}".split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _TRIGONOMETRY.split()},
    "exp": lambda a: np.minimum(np.exp(a), 1e99),
    "ln": lambda a: np.maximum(np.log(a), -1e99),
    "pow": lambda a, b: np.abs(a) ** b,
    "pwr": lambda a, b: np.sign(a) * np.abs(a) ** b,
    "max": np.maximum,
    "min": np.minimum,
}
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: lambda a, b: a / (b + np.where(b < 0, -1e-32, 1e-32)),
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def as_read(number: float) -> float:
    return float(f"{number:.10e}")


@functools.lru_cache(1024)
def _parse(text: str) -> ast.expr:
    # Every operation is in brackets, so Python's grammar serves. A choice becomes a triple.
    for spice, python in (("&&", "&"), ("||", "|"), ("?", ","), (":", ",")):
        text = text.replace(spice, python)
    return ast.parse(text, mode="eval").body


def evaluate(text: str, volts: Mapping[str, ArrayLike]) -> np.ndarray:
    """The value of an expression, given the voltage of each node and the `time`."""

    def value(tree: ast.expr) -> np.ndarray:
        result = np.asarray(compute(tree), float)
        return np.where(np.isfinite(result), result, np.nan)

    def compute(tree: ast.expr) -> ArrayLike:
        match tree:
            case ast.Constant(float() | int() as number):
                return as_read(number)
            case ast.Name(name) | ast.Call(ast.Name("v"), [ast.Name(name)]):
                return volts[name]
            case ast.Call(ast.Name(name), args):
                return _FUNCTIONS[name](*map(value, args))
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Tuple([which, yes, no]):
                return np.where(value(which) != 0, value(yes), value(no))
        raise ValueError(f"SPICE has no `{ast.unparse(tree)}`.")

    with np.errstate(all="ignore"):
        return value(_parse(text))
