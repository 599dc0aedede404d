"""Smooths a classification tree's counts towards each node's parent, and not towards the uniform."""

import numpy as np
from jaxtyping import Float

from jdentree.tables.row_weights import effective_scale
from jdentree.trees.forest import Forest

_PRIORS = 3.0 ** np.arange(-4, 8)


def _down(tree: Forest, counts: np.ndarray, prior: float, without: np.ndarray | int) -> np.ndarray:
    """[nodes, levels]. Each entry is as if `without` rows of that label had not been seen."""
    counts, totals = (
        np.maximum(counts - without, 0),
        np.maximum(counts.sum(axis=1, keepdims=True) - without, 0),
    )
    probs = np.empty(counts.shape)
    probs[0] = (counts[0] + 0.5) / (totals[0] + 0.5 * counts.shape[1])
    for layer in tree.layers()[1:]:
        probs[layer] = (counts[layer] + prior * probs[tree.parent[layer]]) / (totals[layer] + prior)
    return probs


def _up(tree: Forest, of_leaves: np.ndarray) -> Float[np.ndarray, "nodes levels"]:
    whole = np.zeros((len(tree), of_leaves.shape[1]))
    whole[tree.leaves] = of_leaves
    return tree.sum_up(whole)


def backed_off(
    tree: Forest, counts: Float[np.ndarray, "leaves levels"], squares: np.ndarray | None = None
) -> Float[np.ndarray, "leaves levels"]:
    """A parent counts for as many rows as best predict each row from the others.

    For weighted rows, `counts` has the sums of their weights and `squares` those of the squared weights.
    """
    whole, seen = _up(tree, counts), counts > 0
    one_row: np.ndarray | int = 1
    if squares is not None and not np.array_equal(squares, counts):
        squares = _up(tree, squares)
        unit = effective_scale(whole.sum(axis=1), squares.sum(axis=1))[:, None]
        whole, one_row = whole * unit, unit / effective_scale(whole, squares)

    def merit(prior: float) -> float:
        return float(counts[seen] @ np.log(_down(tree, whole, prior, one_row)[tree.leaves][seen] + 1e-300))

    return _down(tree, whole, max(_PRIORS, key=merit), 0)[tree.leaves]
