"""A family of problems, paired with the starts and split into training and held-out runs."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..batching import count_rows, take
from ..numerics import float_leaves, positive
from ..problems import Problem
from ._loss import Batch


def batches(
    problem: Problem, starts: PyTree, family: PyTree, holdout: float
) -> tuple[Batch, Batch | None]:
    """The training runs, and the held-out runs if there are any."""
    if family is None:
        return Batch(starts=starts), None
    problems = jax.tree.leaves(_stack(problem, family))
    size = count_rows(problems)
    kept = size - int(np.ceil(positive(holdout, "holdout", or_zero=True) * size))
    if kept < 1:
        raise ValueError(f"holdout={holdout} leaves none of the {size} members to train on.")

    def paired(members: np.ndarray) -> Batch:
        runs = np.arange(max(len(members), count_rows(starts)))
        return Batch(
            starts=take(starts, runs % count_rows(starts)),
            problems=take(problems, members[runs % len(members)]),
        )

    return paired(np.arange(kept)), paired(np.arange(kept, size)) if kept < size else None


def _stack(problem: Problem, family: PyTree) -> Problem:
    """One problem whose every array has a leading axis over the members."""
    try:
        if isinstance(family, list) and isinstance(family[0], Problem):
            return float_leaves(jax.tree.map(lambda _, *rows: np.stack(rows), problem, *family))
        args = jax.tree.map(
            lambda _, rows: np.asarray(rows),
            problem.args,
            family if type(family) is tuple else (family,),
        )
        size = count_rows(args)
        stacked = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), problem)
        if jax.tree.map(np.shape, args) != jax.tree.map(np.shape, stacked.args):
            raise ValueError
        return float_leaves(eqx.tree_at(lambda p: p.args, stacked, args))
    except (ValueError, TypeError, IndexError):
        raise ValueError(
            "family must be a list of problems with this one's functions and shapes, or its args "
            "with one more leading axis, of one length, on every array."
        ) from None
