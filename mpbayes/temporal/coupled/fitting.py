"""The coupling's step: what one site's model is given, and that model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.terms import typical
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.stepwise.step import Frozen, Function, Step
from mpbayes.temporal.arma.fitting import SPARE_VALUES, with_pooling
from mpbayes.temporal.coupled.estimates import Estimator
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.coupled.regression import Regression
from mpbayes.temporal.coupled.slow import SpanPrior, absorbed
from mpbayes.temporal.kernels.stationary import Stationary
from mpbayes.temporal.linear import LinearLaw

Arrays = dict[str, xr.DataArray]

MODE, PATTERN, WEIGHT, PRIOR_SD = "mode", "mode_pattern", "mode_weight", "coupling_prior_sd"
SPAN, SLOW_MODE, LENGTH = "span", "slow_mode", "span_length"
SPAN_PHI, SPAN_COUPLING = "span_phi", "span_coupling"
OWN_SD, SLOW_SD = "span_phi_prior_sd", "span_coupling_prior_sd"

_ESTIMATES = ("sigma", "phi", "coupling", SPAN_PHI, SPAN_COUPLING)
_MOST_MODES, _ROWS_A_MODE, _LEAST_COVERAGE = 40, 4, 0.15


@dataclass(frozen=True, eq=False)
class CouplingFitting:
    domain: Domain
    declared: Mapping[str, Parameter]
    order: int
    count: int | None  # of modes, if the user gave it
    spans: Sequence[int] | None  # likewise
    alone: Callable[[xr.Dataset], LinearLaw]  # the law of the first steps' estimates
    pool: Sequence[str]

    def steps(self, needs: list[str]) -> list[Step]:
        slow = SPAN_PHI in self.declared
        of_spans: list[Function] = [_spans_labelled, _spans_kept] if slow else []
        step = Step(
            self.model_with_spans if slow else self.model,
            name="coupling",
            estimates=[name for name in _ESTIMATES if name in self.declared],
            over=self.domain.space.dims,
            needs=needs,
            prepare=self.regressors,
            start=self.start_with_spans if slow else self.start,
            finish=[self.filled_in, _kept, *of_spans],
            key=Frozen((__name__, repr(self.declared))),
        )
        steps = with_pooling(step, self.pool, self.filled_in)
        if "phi" in self.pool:  # the field must also be stable with the pooled lags
            steps[-1] = steps[-1].replace(prepare=[*steps[-1].prepare, self.regressors])
        return steps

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
            mean = amplitudes @ _normal("coupling", centre, width)
            pm.Normal("y", self._with_lags(mean, before), sigma, observed=now)
        return model

    def model_with_spans(
        self,
        now: Tensor,
        before: Tensor,
        amplitudes: Tensor,
        centre: Tensor,
        width: Tensor,
        sd: Tensor,
        own_means: Tensor,
        own_centre: Tensor,
        own_width: Tensor,
        slow_means: Tensor,
        slow_centre: Tensor,
        slow_width: Tensor,
    ) -> Model:
        with pm.Model() as model:
            sigma = self.declared["sigma"].variable(sd)
            mean = amplitudes @ _normal("coupling", centre, width)
            mean += own_means @ _normal(SPAN_PHI, own_centre, own_width)
            mean += slow_means @ _normal(SPAN_COUPLING, slow_centre, slow_width).ravel()
            pm.Normal("y", self._with_lags(mean, before), sigma, observed=now)
        return model

    def _with_lags(self, mean: Tensor, before: Tensor) -> Tensor:
        if not self.order:
            return mean
        region = Stationary(self.order)
        return mean + before @ self.declared["phi"].variable(np.zeros(self.order), transform=region)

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
        plain = self._regression(x, modes)
        spans = self._span_prior(known, x, plain, modes, prior_sd)
        regression = spans.added_to(plain, x, modes)
        lost = self._absorbed(law, times, len(x), spans)
        pooled = np.nan_to_num(space.flatten(known["phi"], "ar_lag").T) if "phi" in known else None
        found = Estimator(regression, modes, prior_sd, spans, lost).stable(pooled)
        # The step's own estimates of the lags then come out damped, with the same errors.
        now = plain.now + np.einsum("rks,sk->rs", plain.before, found.damping)
        phi, rest = np.split(found.terms.T, [self.order])
        widths = np.outer(found.width, np.ones(space.size))
        # Each of these three is for: a site's own means, the modes, and the modes' means.
        centre, width, first = map(
            spans.split, (found.centre, widths, (rest - found.centre) / widths)
        )
        enough = (~np.isnan(now)).sum(axis=0) > self.order + SPARE_VALUES
        rows, on_sites = x.shape[:2], space.unflatten
        arrays = {
            "now": on_sites(now.reshape(x.shape) * sd, "member", "time"),
            "before": on_sites(
                plain.before.reshape(*rows, self.order, space.size) * sd, "member", "time", "lag"
            ),
            "amplitudes": xr.DataArray(
                plain.amplitudes.reshape(*rows, -1), dims=("member", "time", MODE)
            ),
            "centre": on_sites(centre[1] * sd, MODE),
            "width": on_sites(width[1] * sd, MODE),
            "sd": on_sites(sd),
            "first_sigma": on_sites(np.where(enough, found.noise * sd, np.nan)),
            "first_phi": on_sites(phi, "ar_lag"),
            "first_coupling": on_sites(first[1], MODE),
            "patterns": on_sites(modes.patterns * sd, MODE).transpose(..., MODE),
            "weights": on_sites(modes.weights / sd**2),
            "prior_sds": xr.DataArray(prior_sd, dims=MODE),
        }
        if SPAN_PHI not in self.declared:
            return arrays
        own_means = regression.before[:, self.order :].reshape(
            *rows, len(spans.lengths), space.size
        )
        slow_means = regression.amplitudes[:, len(prior_sd) :]
        slow_means = slow_means.reshape(*rows, slow_means.shape[1])
        return arrays | {
            "own_means": on_sites(_not_empty(own_means) * sd, "member", "time", SPAN),
            "own_centre": on_sites(_not_empty(centre[0]), SPAN),
            "own_width": on_sites(_not_empty(width[0]), SPAN),
            "first_own": on_sites(_not_empty(first[0]), SPAN),
            "slow_means": xr.DataArray(_not_empty(slow_means), dims=("member", "time", "term")),
            "slow_centre": on_sites(_not_empty(centre[2]) * sd, SPAN, SLOW_MODE),
            "slow_width": on_sites(_not_empty(width[2]) * sd, SPAN, SLOW_MODE),
            "first_slow": on_sites(_not_empty(first[2]), SPAN, SLOW_MODE),
            "lengths": xr.DataArray(_not_empty(spans.lengths), dims=SPAN),
            "own_sds": xr.DataArray(_not_empty(spans.own_sd), dims=SPAN),
            "slow_sds": xr.DataArray(_not_empty(spans.mode_sd), dims=SLOW_MODE),
        }

    def start(
        self, first_sigma: xr.DataArray, first_phi: xr.DataArray, first_coupling: xr.DataArray
    ) -> Arrays:
        starts = {"sigma": first_sigma, "standard_coupling": first_coupling}
        return starts | ({"phi": first_phi} if self.order else {})

    def start_with_spans(
        self,
        first_sigma: xr.DataArray,
        first_phi: xr.DataArray,
        first_coupling: xr.DataArray,
        first_own: xr.DataArray,
        first_slow: xr.DataArray,
    ) -> Arrays:
        slow = {f"standard_{SPAN_PHI}": first_own, f"standard_{SPAN_COUPLING}": first_slow}
        return self.start(first_sigma, first_phi, first_coupling) | slow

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

    def _span_prior(
        self, known: Arrays, x: np.ndarray, plain: Regression, modes: Modes, prior_sd: np.ndarray
    ) -> SpanPrior:
        if SPAN_PHI not in self.declared:
            return SpanPrior.none()
        if LENGTH not in known:
            return SpanPrior.chosen(self.spans, x, plain, modes, prior_sd)
        lengths, own_sd, slow_sd = (known[name].values for name in (LENGTH, OWN_SD, SLOW_SD))
        return (
            SpanPrior(lengths.astype(int), own_sd, slow_sd) if lengths.any() else SpanPrior.none()
        )

    def _absorbed(self, law: LinearLaw, times: Times, members: int, spans: SpanPrior) -> float:
        if not spans.lengths.size:
            return 0
        if self.domain.normal_scores:  # the margin has the mean: a level, and any covariates
            design = np.pad(typical(times.table), [(0, 0), (0, 0), (1, 0)], constant_values=1)
        else:
            design = law.typical_terms(times)
        return absorbed(np.broadcast_to(design, (members, *design.shape[1:])), spans.lengths[-1])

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
        return Regression(
            now, np.nan_to_num(before, copy=False), modes.amplitudes(last), self.order
        )


def _normal(name: str, centre: Tensor, width: Tensor) -> Tensor:
    shape = tuple(width.shape[axis] for axis in range(width.ndim))
    return pm.Deterministic(name, centre + width * pm.Normal(f"standard_{name}", shape=shape))


def _not_empty(values: np.ndarray) -> np.ndarray:
    """A step's arrays cannot be empty. So if no span is chosen, there is one that is all zeros."""
    return values if values.size else np.zeros([n or 1 for n in values.shape], values.dtype)


def _numbered(array: xr.DataArray, dim: str = MODE) -> xr.DataArray:
    return array.assign_coords({dim: np.arange(array.sizes[dim]) + 1})


def _kept(patterns: xr.DataArray, weights: xr.DataArray, prior_sds: xr.DataArray) -> Arrays:
    return {PATTERN: _numbered(patterns), WEIGHT: weights, PRIOR_SD: _numbered(prior_sds)}


def _spans_labelled(
    sigma_alone: xr.DataArray,
    lengths: xr.DataArray,
    own_centre: xr.DataArray,
    slow_centre: xr.DataArray,
    span_phi: xr.DataArray,
    span_coupling: xr.DataArray,
) -> Arrays:
    """Like `CouplingFitting.filled_in`."""
    own = own_centre.transpose(..., SPAN).copy(data=span_phi.values)
    slow = slow_centre.transpose(..., SPAN, SLOW_MODE).copy(data=span_coupling.values)
    return {
        name: array.assign_coords({SPAN: lengths.values}).where(sigma_alone != 0, 0)
        for name, array in {SPAN_PHI: own, SPAN_COUPLING: _numbered(slow, SLOW_MODE)}.items()
    }


def _spans_kept(lengths: xr.DataArray, own_sds: xr.DataArray, slow_sds: xr.DataArray) -> Arrays:
    labels = {SPAN: lengths.values}
    return {
        LENGTH: lengths.assign_coords(labels),
        OWN_SD: own_sds.assign_coords(labels),
        SLOW_SD: _numbered(slow_sds, SLOW_MODE),
    }
