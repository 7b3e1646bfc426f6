"""Handing a compiled log density to NUTS: nutpie's if it is installed, or else PyMC's."""

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from pytensor.compile.mode import Mode

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.kernel import LogDensityOp

JOINT_SIZE = 200  # parameters of independent subsets that share one run

# A point -> its log density and gradient. The density should be close to a standard normal.
Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
Run = tuple[np.ndarray, dict[str, np.ndarray]]

STATISTICS = ("diverging", "energy", "n_steps", "step_size", "acceptance_rate")
_TARGET_ACCEPT = 0.85


class _Density(LogDensityOp):
    __props__ = ("density",)
    n_gradients = 1

    def __init__(self, density: Density) -> None:
        self.density = density

    def perform(self, node: Any, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        value, outputs[1][0] = self.density(inputs[0])
        outputs[0][0] = np.asarray(value)


def sampler_name() -> str:
    return "nutpie" if find_spec("nutpie") else "pymc"


def run(
    density: Density,
    size: int,
    shape: tuple[int, int],
    tune: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Run:
    """Draws (chain, draw, size) from chains that start at 0, and statistics (chain, draw)."""
    if sampler_name() == "nutpie":
        found = _with_nutpie(density, size, shape, tune, rng)
        advance(shape[0] * (tune + shape[1]))
        return found
    with pm.Model(model=None) as model:
        pm.Potential("density", _Density(density)(pm.Flat("z", shape=size))[0])
    draws, statistics = np.empty((*shape, size)), np.empty((len(STATISTICS), *shape))
    for chain, stream in enumerate(rng.spawn(shape[0])):
        # The graph is one call of a Python function, so there is nothing to compile.
        step = pm.NUTS(
            model=model,
            target_accept=_TARGET_ACCEPT,
            step_scale=1.0,
            potential=pm.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt(
                size, np.zeros(size), np.ones(size), 100, rng=stream.spawn(1)[0]
            ),
            rng=stream,
            initial_point={"z": np.zeros(size)},
            compile_kwargs={"mode": Mode(linker="py", optimizer="fast_compile")},
        )
        point = {"z": np.zeros(size)}
        for k in range(-tune, shape[1]):
            if k == 0:
                step.stop_tuning()
            point, (seen,) = step.step(point)
            if k >= 0:
                draws[chain, k] = point["z"]
                keys = ("diverging", "energy", "tree_size", "step_size", "mean_tree_accept")
                statistics[:, chain, k] = [seen[key] for key in keys]
            advance(1)
    return draws, dict(zip(STATISTICS, statistics, strict=True))


def _with_nutpie(
    density: Density, size: int, shape: tuple[int, int], tune: int, rng: np.random.Generator
) -> Run:
    nutpie, from_pyfunc = (
        import_module("nutpie"),
        import_module("nutpie.compiled_pyfunc").from_pyfunc,
    )
    model = from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda z: {"z": np.array(z)},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        # Not exactly the mode, where nutpie's first scales would divide by a zero gradient.
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(0, 0.1, size),
    )
    trace = nutpie.sample(
        model,
        chains=shape[0],
        draws=shape[1],
        tune=tune,
        cores=1,
        seed=int(rng.integers(2**31)),
        target_accept=_TARGET_ACCEPT,
        progress_bar=False,
    )
    keys = ("diverging", "energy", "n_steps", "step_size", "mean_tree_accept")
    found = [trace.sample_stats[key].values.astype(float) for key in keys]
    return trace.posterior["z"].values, dict(zip(STATISTICS, found, strict=True))
