"""Checking a compiled density against PyMC's own, on the model built from real arrays."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError

from mpbayes.stepwise.compat import cached_property, pm
from mpbayes.stepwise.evaluate.numba_backend import INTERPRETED
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.evaluate.rewriting import inlined, smoothed, unlabelled

_TOLERANCE = 1e-5  # PyTensor may fold constants in single precision


class Reference:
    """One subset's model, evaluated by PyTensor's interpreter, with nothing of ours between."""

    def __init__(self, model: Any, estimates: list[str], latent: list[str]) -> None:
        self._model, self._estimates = model, estimates
        self._values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        integrated = [model[name] for name in latent]
        others = [v for v in model.basic_RVs + model.potentials if v not in integrated]
        self._logp = model.logp(others, jacobian=False)
        if integrated:
            self._logp += model.logp(integrated, jacobian=True)

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        if all(None not in value.type.shape for value in self._values):
            return [value.type.shape for value in self._values]
        initial = pm.initial_point.make_initial_point_expression(
            free_rvs=self._model.free_RVs,
            rvs_to_transforms=self._model.rvs_to_transforms,
            initval_strategies={},
            return_transformed=True,
        )
        return [np.shape(value) for value in _function([], initial)()]

    def has_variables_of(self, objective: Objective) -> bool:
        names = [rv.name for rv in self._model.free_RVs]
        return names == objective.trace.free and self.shapes == list(objective.shapes)

    def agrees_with(self, objective: Objective) -> bool:
        """For the objective's last lane: in value, gradient and estimates, near its start."""
        x = objective.probe()
        try:
            logp, *estimates = self._density(*self._split(x[:, -1]))
        except Exception:  # the model objects to this subset, or the interpreter to an Op
            return True
        if not np.isfinite(logp):  # our rewrites may do better, and failures are flagged later
            return True
        value, gradient = objective.loss(objective.lanes, x)
        if np.isinf(value[-1]) and not np.isfinite(self._gradient(x[:, -1])).all():
            return True
        if not np.isclose(-value[-1], logp, rtol=_TOLERANCE, atol=1e-8):
            return False
        outputs = objective.report(objective.lanes, x)[1]
        same_estimates = all(map(_is_close, (each[-1] for each in outputs), estimates))
        return same_estimates and self._has_slope(x[:, -1], -gradient[:, -1])

    def _has_slope(self, x: np.ndarray, gradient: np.ndarray) -> bool:
        """A difference usually settles it, and saves building PyMC's gradient."""
        # Scaled so that each parameter adds as much to the change, and none can hide.
        step = np.random.default_rng(0).uniform(0.5, 1, len(x)) / np.maximum(np.abs(gradient), 1e-9)
        step *= np.sign(gradient) * 1e-5 / step[gradient != 0].max(initial=1e-9)
        above, below = (self._density(*self._split(x + each))[0] for each in (step, -step))
        if np.isclose((above - below) / 2, gradient @ step, rtol=_TOLERANCE, atol=0):
            return True
        theirs = self._gradient(x)
        close = np.isclose(gradient, theirs, rtol=_TOLERANCE, atol=1e-9 * np.abs(gradient).max())
        return bool((close | np.isnan(theirs)).all())

    @cached_property
    def _density(self) -> Any:
        model = self._model
        estimates = model.replace_rvs_by_values([model[name] for name in self._estimates])
        to_switch = pm.logprob.utils.local_check_parameter_to_ninf_switch.name
        return _function(self._values, [self._logp, *estimates], to_switch)

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        """NaN if an Op has none."""
        try:
            values, (logp,) = unlabelled(self._values, [self._logp])
            slopes = pt.grad(smoothed(logp), values, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return np.full(len(x), np.nan)
        return np.concatenate(_function(values, slopes)(*self._split(x)), axis=None)

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        parts = np.split(x, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]


def _is_close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    least = 1e-10 * np.abs(np.nan_to_num(1.0 * theirs, posinf=0, neginf=0)).max(initial=0)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, _TOLERANCE, least, True)


def _function(inputs: list[Any], outputs: list[Any], *rewrites: str) -> Any:
    inputs, outputs = unlabelled(inputs, outputs)
    mode = INTERPRETED.including(*rewrites)
    with pytensor.config.change_flags(cxx=""):  # or else inner graphs would be compiled to C
        return pytensor.function(
            inputs, inlined(outputs), mode, on_unused_input="ignore", allow_input_downcast=True
        )
