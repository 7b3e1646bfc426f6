"""A formula that is written for tensors, as a function of NumPy arrays."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from mpbayes.stepwise.compat import Tensor, one_at_a_time
from mpbayes.stepwise.evaluate.numpy_backend import to_numpy
from mpbayes.stepwise.evaluate.rewriting import for_numpy, inlined, unchecked
from mpbayes.stepwise.precision import double_precision


@double_precision
def elementwise(formula: Callable[..., Tensor], count: int) -> Callable[..., np.ndarray]:
    """Of ``count`` arrays that broadcast together. It gives NaN where any of them is NaN."""
    with one_at_a_time:
        inputs = [pt.dvector() for _ in range(count)]
        function = to_numpy(for_numpy(inputs, unchecked(inlined([formula(*inputs)]))))

    def evaluate(*arrays: np.ndarray) -> np.ndarray:
        spread = np.array(np.broadcast_arrays(*arrays), dtype=float)
        known, result = ~np.isnan(spread).any(axis=0), np.full(spread.shape[1:], np.nan)
        with np.errstate(all="ignore"):
            result[known] = function(*spread[:, known])[0]
        return result

    return evaluate
