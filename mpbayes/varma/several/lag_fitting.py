"""The steps of the lags between variables: what one site's model is given, and that model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.data.space import VARIABLE
from mpbayes.parts.domain import Times
from mpbayes.parts.parameters import by_name
from mpbayes.parts.temporal import LinearSeries
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.stepwise.step import Frozen, Step
from mpbayes.stepwise.steps.renaming import Renaming
from mpbayes.stepwise.steps.variants import Taking
from mpbayes.temporal.coupled.coupling import Coupled
from mpbayes.temporal.coupled.link_prior import LinkEstimates, chosen_prior, stable_estimates
from mpbayes.temporal.coupled.links import seasonal_terms
from mpbayes.temporal.coupled.regression import Regression
from mpbayes.varma import whitening
from mpbayes.varma.several.lags import COUPLING, DECLARED, DIMS, PRIOR_SD, SIGMA, TERMS, Lags
from mpbayes.varma.several.laws import SideBySide
from mpbayes.varma.several.names import prefix_of

Arrays = dict[str, xr.DataArray]

# A variable's own terms stood in for the others' past. The second lag takes that back.
_LAGS = 2
_MOST_MODES, _ROWS_A_TERM, _FEWEST_PERIODS = 10, 10, 2
_LONGEST_MEMORY = 0.9995
_BY_VARIABLE = ("residuals", "widths", "first_sigma", "first_coupling")


@dataclass(frozen=True, eq=False)
class LagFitting:
    lags: Lags
    alone: Callable[[xr.Dataset], Sequence[LinearSeries]]  # each variable's law, at its estimates

    def steps(self, needs: list[str]) -> list[Step]:
        steps = []
        for name in self.lags.names:
            step = Step(
                _model,
                name=prefix_of(name) + "cross_lags",
                estimates=[SIGMA, COUPLING],
                over=self.lags.domain.space.single.dims,
                start=_start,
                masked=_without_links,
                finish=[_labelled, _kept],
                key=Frozen(__name__),
            )
            renamed = Renaming({p.name: prefix_of(name) + p.name for p in DECLARED}).step(step)
            own = Taking(partial(_of_variable, name), _BY_VARIABLE)
            steps.append(renamed.replace(needs=needs, prepare=[self.regressors, own]))
        return steps

    def regressors(
        self,
        joint_scores: xr.DataArray,
        uncut_present: xr.DataArray,
        present: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        **known: xr.DataArray,
    ) -> Arrays:
        """For all variables at once. A refit finds the priors among what is ``known``."""
        domain, names, laws = self.lags.domain, self.lags.names, self.alone(xr.Dataset(known))
        space, law, times = domain.space, SideBySide.of(laws), domain.times(ticks, covariates)
        values = gathered(space.flatten(joint_scores, "member", "time"), "For CoupledAR, the data")
        rows = whitening.after_lags(law, uncut_present.values) & present.values
        rows = _where_all_tell(rows, values, [space.sites_of(name) for name in names])
        residuals, when = whitening.innovations(law, values, times, uncut_present.values, rows)
        keys = {name: prefix_of(name) + PRIOR_SD for name in names}
        priors = {name: known[key].values for name, key in keys.items() if key in known}
        modes, terms = priors[names[0]].shape[1:3] if priors else self._counts(laws, when)
        amplitudes, sizes = _amplitudes(law, values, times, self.lags.mode_numbers(laws, modes))
        seasons = seasonal_terms(times.ticks, self.lags.period, 1)[:, None, None, :terms]
        pushing = amplitudes[..., None] * seasons
        design = np.stack([_earlier(pushing, lag + 1)[rows] for lag in range(_LAGS)], axis=-1)
        flat = design.reshape(len(design), -1)
        no_lags = np.zeros((len(design), 0, space.single.size))
        regressions = {
            name: Regression(residuals[:, space.sites_of(name)], no_lags, flat, 0) for name in names
        }
        sizes = np.broadcast_to(sizes[..., None, None], design.shape[1:])
        priors = priors or {
            name: chosen_prior(own, space.single.area, sizes) for name, own in regressions.items()
        }
        estimates = stable_estimates(regressions, priors, partial(self._is_stable, laws, law))
        shared = {"terms": xr.DataArray(flat, dims=("row", "term"))}
        return self._arrays(regressions, estimates) | shared

    def _is_stable(
        self,
        laws: Sequence[LinearSeries],
        unlinked: LinearSeries,
        estimates: Mapping[str, LinkEstimates],
    ) -> bool:
        """If a variable is hardly stable alone, the links may use half of the room that is left."""
        effects = {name: (each.loadings, each.noise) for name, each in estimates.items()}
        memory = self.lags.linked(laws, effects).system.memory
        return memory < _LONGEST_MEMORY or memory < (1 + unlinked.system.memory) / 2

    def _counts(self, laws: Sequence[LinearSeries], ticks: np.ndarray) -> tuple[int, int]:
        """Of modes and of seasonal terms: as many as rows at these ticks can bear."""
        period = self.lags.period
        terms = len(TERMS) if period and len(np.unique(ticks)) >= _FEWEST_PERIODS * period else 1
        there = (self.lags.mode_numbers(laws, _MOST_MODES) >= 0).sum(axis=1).max()
        borne = len(ticks) // (_ROWS_A_TERM * len(self.lags.names) * terms * _LAGS)
        return int(np.clip(borne, 1, there)), terms

    def _arrays(
        self, regressions: Mapping[str, Regression], estimates: Mapping[str, LinkEstimates]
    ) -> Arrays:
        names, on_sites = list(estimates), self.lags.domain.space.single.unflatten
        widths = np.array([each.prior_sd for each in estimates.values()])
        loadings = np.array([each.loadings for each in estimates.values()])
        _, _, modes, terms, lags = widths.shape
        labels = names, np.arange(modes) + 1, list(TERMS[:terms]), np.arange(lags) + 1
        standard = loadings / np.where(widths > 0, widths, 1)[..., None]
        arrays = {
            "residuals": on_sites(
                np.array([each.now for each in regressions.values()]), VARIABLE, "row"
            ),
            "widths": xr.DataArray(widths, dict(zip(DIMS, labels, strict=True)), (VARIABLE, *DIMS)),
            "first_sigma": on_sites(
                np.array([each.noise for each in estimates.values()]), VARIABLE
            ),
            "first_coupling": on_sites(standard, VARIABLE, *DIMS),
        }
        return {key: array.assign_coords({VARIABLE: names}) for key, array in arrays.items()}


def _model(residuals: Tensor, terms: Tensor, widths: Tensor) -> Model:
    """What a site's own variable leaves of its series, given the past of all variables' modes."""
    with pm.Model() as model:
        sigma = by_name(DECLARED)[SIGMA].variable(1.0)
        shape = tuple(widths.shape[axis] for axis in range(widths.ndim))
        coupling = pm.Deterministic(COUPLING, widths * pm.Normal("standard_coupling", shape=shape))
        pm.Normal("y", terms @ coupling.ravel(), sigma, observed=residuals)
    return model


def _amplitudes(
    law: LinearSeries, values: np.ndarray, times: Times, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(member, time, variable, mode), at some `Lags.mode_numbers`; and those modes' sizes."""
    system, exists = law.system, numbers >= 0
    assert isinstance(system, Coupled)
    anomalies = (law.anomalies(own, times.select(m)) for m, own in enumerate(values))
    amplitudes = np.stack([system.amplitudes(x) for x in anomalies])
    sizes = np.sqrt(system.modes.patterns**2 @ system.modes.weights)
    return amplitudes[..., numbers] * exists, sizes[numbers] * exists


def _where_all_tell(rows: np.ndarray, values: np.ndarray, variables: list[slice]) -> np.ndarray:
    """Those just after values of every variable. Elsewhere a link would pass for noise."""
    known = np.all([~np.isnan(values[..., at]).all(axis=-1) for at in variables], axis=0)
    shared = rows & known & (_earlier(known, 1) > 0)
    return shared if shared.sum() >= _ROWS_A_TERM * _LAGS * len(variables) else rows


def _earlier(values: np.ndarray, lag: int) -> np.ndarray:
    """Of (member, time, …) values, which count as 0 before the first."""
    shifted = np.zeros(values.shape)
    shifted[:, lag:] = values[:, :-lag]
    return shifted


def _of_variable(name: str, /, **arrays: xr.DataArray) -> Arrays:
    return {key: array.sel({VARIABLE: name}, drop=True) for key, array in arrays.items()}


def _start(first_sigma: xr.DataArray, first_coupling: xr.DataArray) -> Arrays:
    return {SIGMA: first_sigma, "standard_coupling": first_coupling}


def _without_links(first_sigma: xr.DataArray) -> xr.DataArray:
    return first_sigma.isnull()


def _labelled(
    first_coupling: xr.DataArray, widths: xr.DataArray, cross_coupling: xr.DataArray
) -> Arrays:
    like = first_coupling.transpose(..., *DIMS).assign_coords(widths.coords)
    return {COUPLING: like.copy(data=cross_coupling.values)}


def _kept(widths: xr.DataArray) -> Arrays:
    return {PRIOR_SD: widths}
