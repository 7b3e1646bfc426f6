"""Loops over sites in plain PyMC, each as fast as PyMC allows. They need PyMC 6.

`find_MAP` compiles its loss at every call, even for a frozen model, whose other functions are
cached. So there is also a loop that compiles once and calls SciPy itself.
"""

import time

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import DictToArrayBijection
from pymc.model.transform.optimization import freeze_model
from scipy import optimize

MODES = ("NUMBA", "FAST_COMPILE")  # the second interprets, which can beat compiling each time


def by_find_map(model_of, sites):
    """Seconds a site in the faster mode, and each site's mode. ``model_of`` takes a site's y."""
    runs = []
    for mode in MODES:
        times, points = [], []
        for y in [sites[0], *sites]:  # the first call fills the caches
            began = time.perf_counter()
            options = {"model": model_of(y), "compile_kwargs": {"mode": mode}}
            points.append(pm.find_MAP(progressbar=False, **options))
            times.append(time.perf_counter() - began)
            if runs and min(times) > 5 * runs[0][0]:
                break
        runs.append((np.median(times[1:] or times), points[1:]))
    return min(runs, key=lambda run: run[0])


def reused(model):
    """From a site's y to the model, frozen, with that as its data "y"."""
    frozen = freeze_model(model)

    def model_of(y):
        pm.set_data({"y": np.asarray(y, float)}, frozen)
        return frozen

    return model_of


def by_scipy(model, sites):
    """As `by_find_map`, with its method and start, but on one compiled loss and gradient.

    `Model.logp_dlogp_function` will not do: it adds Jacobians, which move the mode.
    """
    start, reported = model.initial_point(), model.unobserved_value_vars
    (loss, *values), x = pm.pytensorf.join_nonshared_inputs(
        start, [-model.logp(jacobian=False), *reported], model.value_vars
    )
    loss = pm.pytensorf.rewrite_pregrad(loss)
    options = {"mode": "NUMBA", "trust_input": True}
    loss_and_gradient = pm.compile([x], [loss, pytensor.grad(loss, x)], **options)
    report = pm.compile([x], values, **options)
    x0 = DictToArrayBijection.map({v.name: start[v.name] for v in model.value_vars}).data

    def fit(y):
        model["y"].set_value(np.asarray(y, float))
        found = optimize.minimize(loss_and_gradient, x0, jac=True, method="L-BFGS-B")
        return {v.name: value for v, value in zip(reported, report(found.x), strict=True)}

    fit(sites[0])
    began = time.perf_counter()
    points = [fit(y) for y in sites]
    return (time.perf_counter() - began) / len(sites), points
