"""Fields built site by site, each as a regression on earlier ones."""

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel


@kernel
def build(
    noise: np.ndarray, neighbors: np.ndarray, weights: np.ndarray, spread: np.ndarray
) -> None:
    """Turn standard normal ``noise`` (site, replicate) into fields, in place."""
    for site in range(len(noise)):
        row = noise[site]
        for t in range(len(row)):
            row[t] *= spread[site]
        for k in range(neighbors.shape[1]):
            if neighbors[site, k] >= 0:
                other, weight = noise[neighbors[site, k]], weights[site, k]
                for t in range(len(row)):
                    row[t] += weight * other[t]
