"""dV/dt as a formula, in a form whose bounds stay both sure and tight where the field jumps.

Along a surface that it slides on, the flow mixes the field's two sides. So on a box that meets one,
dV/dt must be bounded for each side of the field with each side of any kink in V.
"""

from collections import Counter

from ...compiler.intervals import (
    Calculus,
    Formula,
    branch,
    given,
    in_order,
    inner,
    node,
    rebuilt,
    risks_of,
    substituted,
)

# The field is written out for each side of its tests while the copies have up to this many parts.
_MOST_PARTS = 1_000


def rate_of_change(
    energy: Formula, field: list[Formula], variables: list[Formula], room: float = _MOST_PARTS
) -> Formula:
    parts = in_order(field)
    tests = Counter(part.args[0] for part in parts if part.op == "branch")
    test, uses = max(tests.items(), key=lambda pair: pair[1], default=(None, 0))
    if test is not None and uses > 1 and 3 * len(parts) <= room:
        # Entries that switch together would otherwise be bounded as if they could switch apart.
        sides = (_on_side(field, test, side) for side in (1, 2, 3))
        changes = (rate_of_change(energy, side, variables, room / 3) for side in sides)
        return branch(test, *map(_sealed, changes))
    if tests and not any(part.op in ("branch", "max") for part in in_order([energy])):
        # Each entry comes once, so its jump is counted once.
        change = inner(Calculus().jacobian([energy], variables), field)
    else:
        way = map(_sealed, field) if tests else field
        (change,) = Calculus().along([energy], dict(zip(variables, way, strict=True)))
    return given(change, risks_of([energy, *field]))


def _sealed(formula: Formula) -> Formula:
    return node("sealed", [formula])


def _on_side(field: list[Formula], test: Formula, side: int) -> list[Formula]:
    def build(formula: Formula, args: list[Formula]) -> Formula:
        chosen = formula.op == "branch" and formula.args[0] is test
        return args[side] if chosen else rebuilt(formula, args)

    return substituted(field, {test: test}, build)
