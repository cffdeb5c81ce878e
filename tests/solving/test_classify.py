import jax.numpy as jnp
import pytest

from neurodyn.integrate import RUNNING, Evidence, Status, classify

YES, NO = jnp.array(True), jnp.array(False)


def test_with_no_evidence_the_inner_status_stands():
    assert classify(Evidence()) == RUNNING
    nothing = Evidence(**dict.fromkeys(Evidence._fields, NO))
    assert all(classify(nothing, jnp.int32(status)) == status for status in Status)


def test_only_convergence_gives_success():
    for name in Evidence._fields:
        status = classify(Evidence(**{name: YES}), jnp.int32(Status.STALLED))
        assert (status == Status.SOLVED) == (name == "converged")


@pytest.mark.parametrize(
    ("facts", "stop", "expected"),
    [
        ("converged", Status.BAD_START, Status.BAD_START),
        ("converged not_a_minimum", RUNNING, Status.NOT_A_MINIMUM),
        ("not_a_minimum", Status.SOLVED, Status.NOT_A_MINIMUM),
        ("not_a_minimum", Status.MAX_STEPS, Status.MAX_STEPS),
        ("not_finite out_of_steps", Status.DIVERGED, Status.DIVERGED),
        ("infeasible", Status.DIVERGED, Status.INFEASIBLE),
        ("below_precision at_rest_infeasible", Status.UNFINISHED, Status.LOW_PRECISION),
        ("below_precision", Status.ORBITING, Status.ORBITING),
        ("below_precision", RUNNING, RUNNING),
    ],
)
def test_precedence(facts, stop, expected):
    evidence = Evidence(**dict.fromkeys(facts.split(), YES))
    assert classify(evidence, jnp.int32(stop)) == expected
