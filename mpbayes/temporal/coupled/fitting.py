"""The coupling's step: what one site's model is given, and that model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.parts.domain import Domain
from mpbayes.parts.parameters import Parameter
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.stepwise.step import Frozen, Step
from mpbayes.temporal.arma.fitting import SPARE_VALUES, with_pooling
from mpbayes.temporal.coupled.coupling import Coupled
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.coupled.regression import Regression
from mpbayes.temporal.kernels.stationary import Stationary, shrunk_to_stationary
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.state_space import StateSpace

Arrays = dict[str, xr.DataArray]

MODE, PATTERN, WEIGHT, PRIOR_SD = "mode", "mode_pattern", "mode_weight", "coupling_prior_sd"

_LONGEST_MEMORY, _HARDLY = 0.9995, 30
_TRUSTS = (1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5)
_MOST_MODES, _ROWS_A_MODE, _LEAST_COVERAGE = 40, 4, 0.15


@dataclass(frozen=True, eq=False)
class CouplingFitting:
    domain: Domain
    declared: Mapping[str, Parameter]
    order: int
    count: int | None  # of modes, if the user gave it
    alone: Callable[[xr.Dataset], LinearLaw]  # the law of the first steps' estimates
    pool: Sequence[str]

    def steps(self, needs: list[str]) -> list[Step]:
        step = Step(
            self.model,
            name="coupling",
            estimates=[name for name in ("sigma", "phi", "coupling") if name in self.declared],
            over=self.domain.space.dims,
            needs=needs,
            prepare=self.regressors,
            start=self.start,
            finish=[self.filled_in, _kept],
            key=Frozen((__name__, repr(self.declared))),
        )
        return with_pooling(step, self.pool, self.filled_in)

    def model(
        self,
        now: Tensor,
        before: Tensor,
        amplitudes: Tensor,
        centre: Tensor,
        width: Tensor,
        sd: Tensor,
    ) -> Model:
        """One site's likelihood, given each time's past. Gaps in ``now`` are left out."""
        with pm.Model() as model:
            sigma = self.declared["sigma"].variable(sd)
            standard = pm.Normal("standard_coupling", shape=width.shape[0])
            mean = amplitudes @ pm.Deterministic("coupling", centre + width * standard)
            if self.order:
                region = Stationary(self.order)
                mean += before @ self.declared["phi"].variable(
                    np.zeros(self.order), transform=region
                )
            pm.Normal("y", mean, sigma, observed=now)
        return model

    def regressors(
        self,
        series: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        **known: xr.DataArray,
    ) -> Arrays:
        """A refit finds the modes and their prior among what is ``known``, and keeps them."""
        space, law = self.domain.space, self.alone(xr.Dataset(known))
        times = self.domain.times(ticks, covariates)
        values = gathered(space.flatten(series, "member", "time"), "For CoupledAR, the data")
        x = np.stack([law.anomalies(own, times.select(m)) for m, own in enumerate(values)])
        x *= law.sigma if law.steady is None else law.scale(times)
        count = (~np.isnan(x)).sum(axis=(0, 1))
        sd = np.sqrt(np.nansum(x**2, axis=(0, 1)) / np.where(count > 0, count, np.nan))
        x /= sd
        if PATTERN in known:
            modes, prior_sd = self._known(known, sd), known[PRIOR_SD].values
        else:
            modes, prior_sd = self._chosen(x, sd)
        regression = self._regression(x, modes)
        trust, prior_mean, terms, noise = self._stable(regression, modes, prior_sd)
        phi, loadings = terms[:, : self.order], terms[:, self.order :].T
        enough = (~np.isnan(regression.now)).sum(axis=0) > self.order + SPARE_VALUES
        rows, on_sites = x.shape[:2], space.unflatten
        return {
            "now": on_sites(regression.now.reshape(x.shape) * sd, "member", "time"),
            "before": on_sites(
                regression.before.reshape(*rows, self.order, space.size) * sd,
                "member",
                "time",
                "lag",
            ),
            "amplitudes": xr.DataArray(
                regression.amplitudes.reshape(*rows, -1), dims=("member", "time", MODE)
            ),
            "centre": on_sites(prior_mean * sd, MODE),
            "width": on_sites(np.outer(prior_sd * trust, sd), MODE),
            "sd": on_sites(sd),
            "first_sigma": on_sites(np.where(enough, noise * sd, np.nan)),
            "first_phi": on_sites(phi.T, "ar_lag"),
            "first_coupling": on_sites((loadings - prior_mean) / (trust * prior_sd[:, None]), MODE),
            "patterns": on_sites(modes.patterns * sd, MODE).transpose(..., MODE),
            "weights": on_sites(modes.weights / sd**2),
            "prior_sds": xr.DataArray(prior_sd, dims=MODE),
        }

    def start(
        self, first_sigma: xr.DataArray, first_phi: xr.DataArray, first_coupling: xr.DataArray
    ) -> Arrays:
        starts = {"sigma": first_sigma, "standard_coupling": first_coupling}
        return starts | ({"phi": first_phi} if self.order else {})

    def filled_in(
        self, sigma_alone: xr.DataArray, patterns: xr.DataArray, **estimates: xr.DataArray
    ) -> Arrays:
        """With the modes numbered, and zeros at a site that is its mean."""
        if "coupling" not in estimates:  # this finishes the pooling
            return {name: estimates[name].where(sigma_alone != 0, 0) for name in self.pool}
        own = {name: estimates[name] for name in {"sigma", "phi"} & set(estimates) - set(self.pool)}
        own["coupling"] = _numbered(patterns.copy(data=estimates["coupling"].values))
        return {name: each.where(sigma_alone != 0, 0) for name, each in own.items()}

    def _known(self, known: Arrays, sd: np.ndarray) -> Modes:
        space = self.domain.space
        patterns, weights = space.flatten(known[PATTERN], MODE), space.flatten(known[WEIGHT])
        return Modes(np.nan_to_num(patterns / sd), np.nan_to_num(weights * sd**2))

    def _chosen(self, x: np.ndarray, sd: np.ndarray) -> tuple[Modes, np.ndarray]:
        space, fields = self.domain.space, x[~np.isnan(x).all(axis=-1)]
        used = ~np.isnan(fields).all(axis=0)
        if used.sum() < 2:
            raise ValueError("CoupledAR needs two or more sites that vary. Use ARMA().")
        area = space.area * used / (space.area * used).sum()
        most = min(_MOST_MODES, int(used.sum()) // 2, max(len(fields) // _ROWS_A_MODE, 1))
        # The amplitude of this first pattern is the area mean of the data themselves.
        modes = Modes.leading(fields, area, np.nan_to_num(sd / np.nanmax(sd)), self.count or most)
        if len(modes.patterns) < (self.count or 0):
            raise ValueError(
                f"The data vary in only {len(modes.patterns)} modes, not {self.count}. Lower "
                "`modes`, or pass 'auto'."
            )
        sizes = np.sqrt(modes.patterns**2 @ area)
        prior_sd = self._regression(x, modes).chosen(area, sizes, self.count)
        return replace(modes, patterns=modes.patterns[: len(prior_sd)]), prior_sd

    def _stable(
        self, regression: Regression, modes: Modes, prior_sd: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The factor on the prior that keeps the field stable; its mean; and `Regression.solved`.

        Shrinking towards 0 would take memory from the large scales, which all sites together pin
        down well. So the prior is centred on those of a fit that is hardly shrunk.
        """
        free, _ = regression.solved(_HARDLY * prior_sd, np.zeros(modes.patterns.shape))
        large = modes.large_scales(free[:, self.order :].T)
        for trust in _TRUSTS:
            terms, noise = regression.solved(trust * prior_sd, trust * large)
            phi = terms[:, : self.order] = shrunk_to_stationary(terms[:, : self.order], 0.999, 0.98)
            if (
                Coupled(
                    StateSpace(phi, phi[:, :0]), phi, modes, terms[:, self.order :].T, noise
                ).growth
                < _LONGEST_MEMORY
            ):
                break
        return trust, trust * large, terms, noise

    def _regression(self, x: np.ndarray, modes: Modes) -> Regression:
        def earlier(values: np.ndarray, lag: int) -> np.ndarray:
            shifted = np.full(values.shape, np.nan)
            shifted[:, lag:] = values[:, :-lag]
            return shifted.reshape(-1, values.shape[-1])

        last = earlier(x, 1)
        before = np.empty((len(last), self.order, x.shape[-1]))
        for lag in range(self.order):
            before[:, lag] = earlier(x, lag + 1)
        lacking = np.isnan(before).any(axis=1) | (modes.coverage(last) < _LEAST_COVERAGE)[:, None]
        now = np.where(lacking, np.nan, x.reshape(last.shape))
        return Regression(now, np.nan_to_num(before, copy=False), modes.amplitudes(last))


def _numbered(array: xr.DataArray) -> xr.DataArray:
    return array.assign_coords({MODE: np.arange(array.sizes[MODE]) + 1})


def _kept(patterns: xr.DataArray, weights: xr.DataArray, prior_sds: xr.DataArray) -> Arrays:
    return {PATTERN: _numbered(patterns), WEIGHT: weights, PRIOR_SD: _numbered(prior_sds)}
