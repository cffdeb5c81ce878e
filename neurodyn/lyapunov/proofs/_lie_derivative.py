"""The Lie derivative V̇ = ∇VᵀF as a formula, for a field F that may be discontinuous.

On a surface of discontinuity, a solution in Filippov's (1988) sense moves along a convex
combination of the fields on its two sides. So on a box that meets such a surface, the enclosure
of V̇ must cover each side of F combined with each side of any kink in V. The formula is arranged
to cover those combinations, and as few impossible ones as it can.
"""

from collections import Counter

from ...compiler.intervals import (
    Differentiator,
    Formula,
    branch,
    given,
    guards_of,
    in_order,
    inner,
    node,
    rebuilt,
    substituted,
)

# The field is copied for each side of a switch while the copies have at most this many nodes.
_MOST_NODES = 1_000


def lie_derivative(
    energy: Formula, field: list[Formula], variables: list[Formula], room: float = _MOST_NODES
) -> Formula:
    """V̇ for V = `energy`. `room` limits the nodes that splitting by cases may create."""
    nodes = in_order(field)
    tests = Counter(part.args[0] for part in nodes if part.op == "branch")
    test, uses = max(tests.items(), key=lambda pair: pair[1], default=(None, 0))
    if test is not None and uses > 1 and 3 * len(nodes) <= room:
        # Entries that switch together would otherwise be bounded as if they could switch apart.
        sides = (_on_side(field, test, side) for side in (1, 2, 3))
        derivatives = (lie_derivative(energy, side, variables, room / 3) for side in sides)
        return branch(test, *map(_sealed, derivatives))
    if tests and not any(part.op in ("branch", "max") for part in in_order([energy])):
        # V is smooth. In ∇VᵀF each entry of F occurs once, which avoids the dependency problem.
        derivative = inner(Differentiator().jacobian([energy], variables), field)
    else:
        direction = map(_sealed, field) if tests else field
        (derivative,) = Differentiator().along(
            [energy], dict(zip(variables, direction, strict=True))
        )
    return given(derivative, guards_of([energy, *field]))


def _sealed(formula: Formula) -> Formula:
    """The same value, in a node that simplification does not look into."""
    return node("sealed", [formula])


def _on_side(field: list[Formula], test: Formula, side: int) -> list[Formula]:
    """The field where `test` is negative (side 1), zero (2) or positive (3)."""

    def build(formula: Formula, args: list[Formula]) -> Formula:
        chosen = formula.op == "branch" and formula.args[0] is test
        return args[side] if chosen else rebuilt(formula, args)

    return substituted(field, {test: test}, build)
