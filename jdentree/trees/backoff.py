"""Smooths a classification tree's counts towards each node's parent, and not towards the uniform."""

from typing import Annotated

import numpy as np

from jdentree.trees.forest import Forest

_PRIORS = 3.0 ** np.arange(-4, 8)


def _down(tree: Forest, counts: np.ndarray, prior: float, without: int) -> np.ndarray:
    """[nodes, levels]. With `without`, each entry is as if one row of that label had not been seen."""
    counts, totals = (
        np.maximum(counts - without, 0),
        np.maximum(counts.sum(axis=1, keepdims=True) - without, 0),
    )
    probs = np.empty(counts.shape)
    probs[0] = (counts[0] + 0.5) / (totals[0] + 0.5 * counts.shape[1])
    for layer in tree.layers()[1:]:
        probs[layer] = (counts[layer] + prior * probs[tree.parent[layer]]) / (totals[layer] + prior)
    return probs


def backed_off(
    tree: Forest, counts: Annotated[np.ndarray, "leaves levels"]
) -> Annotated[np.ndarray, "leaves levels"]:
    """A parent counts for as many rows as best predict each row from the others."""
    whole = np.zeros((len(tree), counts.shape[1]))
    whole[tree.leaves] = counts
    whole, seen = tree.sum_up(whole), counts > 0

    def merit(prior: float) -> float:
        return float(counts[seen] @ np.log(_down(tree, whole, prior, 1)[tree.leaves][seen] + 1e-300))

    return _down(tree, whole, max(_PRIORS, key=merit), 0)[tree.leaves]
