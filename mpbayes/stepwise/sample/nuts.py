"""Handing one subset's density to NUTS: nutpie's, or PyMC's where nutpie does not install.

A chain runs in coordinates z, with x = centre + root z, in which the density is nearly standard.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace

from mpbayes.compute.threads import stop_if_abandoned
from mpbayes.stepwise.compat import one_at_a_time, pm
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.kernels.kernel import LogDensityOp
from mpbayes.stepwise.sample.request import Request

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]  # with its gradient
Run = tuple[np.ndarray, np.ndarray]  # (parameter, draw) and (statistic, draw)

STATISTICS = ("diverging", "energy", "n_steps", "step_size", "acceptance_rate")

_models: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()  # by program


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    target_accept: float
    compiled: bool = False  # whether there is enough work to be worth some seconds
    thinning: int = 1

    @classmethod
    def usual_and_careful(cls, request: Request) -> tuple["Settings", "Settings"]:
        """For a first try, and for chains that diverged or mixed badly in it."""
        draws, tune, accept = request.draws, request.tune, request.target_accept
        return cls(draws, tune, accept or 0.8), cls(draws, 3 * tune, accept or 0.97, thinning=4)


def sampler_name() -> str:
    return "nutpie" if find_spec("nutpie") else "pymc"


def chain(
    objective: Objective,
    lane: int,
    centre: np.ndarray,
    root: np.ndarray,
    settings: Settings,
    seed: int,
) -> Run:
    """From a random point with |z| < 1. A diagonal ``root`` may be given as a vector."""

    def point(z: np.ndarray) -> np.ndarray:
        return centre[:, None] + (root @ z if root.ndim == 2 else root[:, None] * z)

    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = objective.loss(np.array([lane]), point(z[:, None]))
        return -value[0], -(gradient[:, 0] @ root if root.ndim == 2 else gradient[:, 0] * root)

    run = None
    if settings.compiled and (model := compiled(objective, root.ndim)) is not None:
        data = {f"data {k}": each for k, each in enumerate(objective.compiled(lane)[1])}
        data = {name: each for name, each in data.items() if name in model[1]}
        with suppress(RuntimeError):  # NaN in its gradient, for which NumPy has differences
            own = model[0].with_data(centre=centre, root=root, **data)
            z, statistics, logp = _by_nutpie(own, settings, seed)
            if np.isclose(logp, density(z[:, -1])[0], rtol=1e-6, atol=1e-4):
                run = z, statistics
    z, statistics = thinned(run or of_density(density, len(centre), settings, seed), settings)
    return point(z), statistics


def of_density(
    density: Density, size: int, settings: Settings, seed: int, spread: float = 1
) -> Run:
    """By calls of Python, from a random point within ``spread`` of 0. It is not yet thinned."""
    run = _in_python if sampler_name() == "nutpie" else _by_pymc
    return run(density, size, settings, seed, spread)


def thinned(run: Run, settings: Settings) -> Run:
    z, statistics = run
    kept = statistics[:, settings.thinning - 1 :: settings.thinning].copy()
    kept[0] = statistics[0].reshape(-1, settings.thinning).any(axis=1)
    return z[:, settings.thinning - 1 :: settings.thinning], kept


def compiled(objective: Objective, ndim: int) -> tuple[Any, set[str]] | None:
    """nutpie's model for any lane, and the data that it reads. None if the graph needs Python."""
    if sampler_name() != "nutpie":
        return None
    with one_at_a_time:
        known = _models.setdefault(objective.program, {})
        if (key := (objective.masking, *objective.shapes, ndim)) not in known:
            known[key] = None
            with suppress(Exception), warnings.catch_warnings():  # Python then does the work
                warnings.simplefilter("ignore")
                known[key] = _compile(objective, ndim)
        return known[key]


def _compile(objective: Objective, ndim: int) -> tuple[Any, set[str]] | None:
    function, example = objective.compiled(0)
    if not function.targetoptions.get("nogil"):
        return None
    (x, *others), (loss,) = objective.program.of_one(objective.masking, objective.shapes, False)
    size = len(objective.starts)
    centre = pytensor.shared(objective.starts[:, 0, 0].copy(), "centre")
    root = pytensor.shared(np.zeros((size,) * ndim), "root")
    data = {
        each: pytensor.shared(np.array(value), f"data {k}", shape=each.type.shape)
        for k, (each, value) in enumerate(zip(others, example, strict=True))
    }
    with pm.Model(model=None) as model:
        z = pm.Flat("z", shape=size)
        point = centre + ((root * z).sum(axis=1) if ndim == 2 else root * z)
        pm.Potential("density", -graph_replace(loss, {x: point, **data}, strict=False))
    sampled = import_module("nutpie").compile_pymc_model(model)
    return sampled, {each.name for each in sampled.logp_func.get_shared()}


def _by_nutpie(model: Any, settings: Settings, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The draws, the statistics, and the last log density."""
    # Its blocking call would swallow Ctrl-C, and return part of a chain.
    sampler = import_module("nutpie").sample(
        model,
        chains=1,
        draws=settings.draws * settings.thinning,
        tune=settings.tune,
        target_accept=settings.target_accept,
        cores=1,
        seed=seed,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
    )
    trace = None
    try:
        while trace is None:
            stop_if_abandoned()
            with suppress(TimeoutError):
                trace = sampler.wait(timeout=0.2)
    finally:
        if trace is None:
            with suppress(Exception):
                sampler.cancel()
    (draws,), (statistics,) = trace.get_arrow_trace()
    z = import_module("pyarrow").array(draws.column("z")).flatten().to_numpy()
    keys = ("diverging", "energy", "n_steps", "step_size", "mean_tree_accept", "logp")
    table = np.array([statistics.column(key).to_numpy() for key in keys], float)
    kept = slice(-settings.draws * settings.thinning, None)
    return z.reshape(draws.num_rows, -1).T[:, kept], table[:-1, kept], table[-1, -1]


def _in_python(density: Density, size: int, settings: Settings, seed: int, spread: float) -> Run:
    model = import_module("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda z: {"z": np.array(z)},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda own: np.random.default_rng(own).uniform(-spread, spread, size),
    )
    return _by_nutpie(model, settings, seed)[:2]


class _Density(LogDensityOp):
    __props__ = ("density",)
    n_gradients = 1

    def __init__(self, density: Density) -> None:
        self.density = density

    def perform(self, node: Any, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        value, outputs[1][0] = self.density(inputs[0])
        outputs[0][0] = np.asarray(value)


def _by_pymc(density: Density, size: int, settings: Settings, seed: int, spread: float) -> Run:
    rng, count = np.random.default_rng(seed), settings.draws * settings.thinning
    starts = (rng.uniform(-spread, spread, size) for _ in range(100))
    if (start := next((z for z in starts if np.isfinite(density(z)[0])), None)) is None:
        raise RuntimeError("The density is undefined at every start.")
    with one_at_a_time, pm.Model(model=None):
        pm.Potential("density", _Density(density)(pm.Flat("z", shape=size))[0])
        step = pm.NUTS(
            target_accept=settings.target_accept,
            step_scale=0.5,
            potential=pm.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt(
                size, np.zeros(size), np.full(size, 0.25), 20, rng=rng.spawn(1)[0]
            ),
            rng=rng,
            initial_point={"z": start},
            # The graph is one call of a Python function, so there is nothing to compile.
            compile_kwargs={"mode": Mode(linker="py", optimizer="fast_compile")},
        )
    point, draws = {"z": start}, np.empty((size, count))
    statistics = np.empty((len(STATISTICS), count))
    for k in range(-settings.tune, count):
        if k == 0:
            step.stop_tuning()
        point, (seen,) = step.step(point)
        if k >= 0:
            keys = ("diverging", "energy", "tree_size", "step_size", "mean_tree_accept")
            draws[:, k], statistics[:, k] = point["z"], [seen[key] for key in keys]
    return draws, statistics
