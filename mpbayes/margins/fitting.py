"""Fitting a margin: one small PyMC model at each site, and one more for the chance of zero."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.compute.chunks import Index, fold
from mpbayes.data.panel import rows_at
from mpbayes.margins import tail
from mpbayes.margins.families import ExtendedGPD
from mpbayes.margins.family import Family, role_of
from mpbayes.margins.law import moved, scaled
from mpbayes.parts.domain import Domain, Times, as_variable
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.part import is_built_in
from mpbayes.parts.terms import Terms, means_of, typical
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.stepwise.step import Frozen, Step
from mpbayes.stepwise.steps.pooling import UNPOOLED, pooled
from mpbayes.stepwise.variables import about_zero
from mpbayes.temporal.arma.fitting import SPARE_VALUES
from mpbayes.temporal.moments import moments, reach

PREFIX, BETA, ZERO, SCALING = "margin_", "_beta", "zero", "scaling"
CENTRE, CONSTANT = "margin_centre", "margin_constant"

_ZERO_EFFECT = 5.0  # prior sd of a term's typical effect on the log odds of zero
_WET_EFFECT = 1.0  # and on the log of a parameter, which a dry season says nothing about
_WILDEST = 100  # `reach` of a seasonal cycle: an error of 10 standard deviations

Arrays = dict[str, xr.DataArray]
OfTerms = Callable[[Tensor], Tensor]  # a quantity at some times, from the terms at those


@dataclass(frozen=True, eq=False)
class MarginFitting:
    """Parameters are named as the family names them. ``declared`` has their names in a fit."""

    domain: Domain
    family: Family
    terms: Mapping[str, Terms]  # by parameter, and then for any `ZERO` and `SCALING`
    declared: Mapping[str, Parameter]
    pool: Sequence[str]

    def steps(self) -> list[Step]:
        own = [*(parameter.name for parameter in self.family.parameters), SCALING]
        model = self.held_model if self._holds_tail else self.amounts_model
        amounts = self._step("margin", model, own, self.amounts_start)
        steps = self._pooled(amounts)
        steps[-1] = steps[-1].replace(finish=[*steps[-1].finish, self.constants])
        if ZERO in self.terms:
            steps += self._pooled(self._step("zeros", self.zeros_model, [ZERO], self.zeros_start))
        return steps

    @property
    def _holds_tail(self) -> bool:
        return isinstance(self.family, ExtendedGPD)

    def _step(self, name: str, model: Any, own: list[str], start: Any) -> Step:
        names = [PREFIX + each + end for each in own for end in ("", BETA)]
        estimates = [name for name in names if name in self.declared]
        settings = repr((self.family, self.terms, self.declared, self.pool))
        return Step(
            model,
            name=name,
            estimates=estimates,
            over=self.domain.space.dims,
            prepare=self.prepared,
            start=start,
            key=Frozen((__name__, settings)) if is_built_in(self.family) else None,
        )

    def _pooled(self, step: Step) -> list[Step]:
        if not (names := [name for name in self.pool if name in step.estimates]):
            return [step]
        usual = {PREFIX + name: prior for name, prior in self.family.pooled_priors.items()}
        priors = {k: usual[k] for k in names if k in usual and not self.declared[k].prior}
        steps = pooled(step, names, priors=priors)
        if len(steps) == 3 and step.name == "margin":
            needs, start = [*steps[2].needs, *steps[0].estimates], self.refit_start
            steps[2] = steps[2].replace(needs=needs, start=start)
        return steps

    def centres(self, times: Times) -> dict[str, float]:
        """Each driver's mean. Parameters are given at it, whatever a covariate's level."""
        labels = self.declared[CENTRE].dims["margin_driver"] if CENTRE in self.declared else None
        return means_of(labels or (), times)

    def prepared(
        self,
        series: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        present: xr.DataArray,
    ) -> Arrays:
        """The values that the family describes, the terms of all parameters, and a first guess."""
        space, times = self.domain.space, self.domain.times(ticks, covariates)
        design = sum(self.terms.values(), Terms(((),))).about(self.centres(times)).design(times)
        amounts = series.where(series > 0) if self.family.positive else series
        values = space.flatten(series, "member", "time")
        work = partial(self._guess, design, present.values)
        guess = np.concatenate(fold(work, values, whole=[0, 1]), axis=-1)
        found = {
            "amounts": amounts,
            "terms": xr.DataArray(as_variable(space, design, "column")),
            "sizes": xr.DataArray(np.sqrt((design**2).mean(axis=(0, 1, 3))), dims="column"),
            "amount_count": space.unflatten(guess[0]),
            "amount_sd": space.unflatten(guess[1]),
            "coarse_limit": space.unflatten(guess[2]),
            "guess": space.unflatten(guess[3:], "unknown"),
        }
        found |= tail.prepared(space, values, design) if self._holds_tail else {}
        return found | (
            {"dry": (series <= 0).where(series.notnull())} if ZERO in self.terms else {}
        )

    def _columns(self, name: str) -> slice:
        """Where a parameter's terms are among all, which begin with a constant."""
        sizes = [len(each) for each in self.terms.values()]
        first = 1 + sum(sizes[: list(self.terms).index(name)])
        return slice(first, first + len(self.terms[name]))

    @np.errstate(all="ignore")
    def _guess(
        self, design: np.ndarray, present: np.ndarray, values: np.ndarray, index: Index
    ) -> np.ndarray:
        """Rows of the count, the sd, the coarse limit, each parameter, and the first's slopes."""
        first = self.family.parameters[0]
        columns, covered = self._columns(first.name), ~np.isnan(values)[present]
        # A dry season would make the slopes of least squares wild.
        at = [0] if ZERO in self.terms else np.r_[0, columns]
        values = np.where(values > 0, values, np.nan) if self.family.positive else values
        own = design[:, :, at][..., index[2] if design.shape[-1] > 1 else slice(None)]
        seen, logged = ~np.isnan(values), role_of(self.family, first) == "scale"
        count = seen.sum(axis=(0, 1))
        fitted = moments(np.log(values) if logged else values, own, 0)
        mean, sd, slopes = fitted.coefficients[0], fitted.spread, fitted.coefficients[1:]
        if role_of(self.family, first) != "location":
            slopes = slopes if logged else np.zeros(slopes.shape)
            even = np.nan_to_num(values) / np.exp((own[:, :, 1:] * slopes).sum(axis=2))
            mean = even.sum(axis=(0, 1)) / count
            sd = np.sqrt((seen * (even - mean) ** 2).sum(axis=(0, 1)) / count) * (sd > 0)
        for name, terms in self.terms.items():
            if terms.cyclic and not covered.all():
                # A few months can be fitted by harmonics that are absurd for the rest of the year.
                cyclic = np.r_[0, np.add(terms.cyclic, self._columns(name).start)]
                rows = rows_at(present, typical(design))[:, cyclic]
                sd = np.where(reach(covered, rows) > _WILDEST, np.nan, sd)
        sd = np.where(sd > 0, sd, np.nan)
        slopes = np.zeros((columns.stop - columns.start, len(sd))) if ZERO in self.terms else slopes
        given = self.family.start(mean, sd)
        starts = [given.get(p.name, self._usual(p, mean, sd)) for p in self.family.parameters]
        return np.vstack(
            [
                count,
                sd,
                self.family.coarse * np.nansum(values, axis=(0, 1)) / count,
                *np.broadcast_arrays(*starts, mean)[:-1],
                slopes,
            ]
        )

    def _usual(self, parameter: Parameter, mean: np.ndarray, sd: np.ndarray) -> np.ndarray | float:
        role, (low, high) = role_of(self.family, parameter), parameter.range
        if role == "location" or (
            role == "scale" and parameter is self.family.parameters[0] and self.family.positive
        ):
            return mean
        if role == "scale":
            return sd
        if np.isfinite(low) and np.isfinite(high):
            return (low + high) / 2
        return low + 1 if np.isfinite(low) else min(high - 1, 0)

    def amounts_start(
        self, guess: xr.DataArray, amount_count: xr.DataArray, amount_sd: xr.DataArray
    ) -> Arrays:
        return self._starts(guess, amount_count, amount_sd, held=())

    def refit_start(
        self,
        guess: xr.DataArray,
        amount_count: xr.DataArray,
        amount_sd: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> Arrays:
        """Each site's own estimates. One that had too few values for them may now have enough."""
        starts = self._starts(guess, amount_count, amount_sd, held=self.pool)
        return {
            name: start.copy(data=estimates[name + UNPOOLED].fillna(start.variable).values)
            for name, start in starts.items()
        }

    def _starts(
        self, guess: xr.DataArray, count: xr.DataArray, sd: xr.DataArray, held: Sequence[str]
    ) -> Arrays:
        found, parameters = {}, self.family.parameters
        for k, parameter in enumerate(parameters):
            name = PREFIX + parameter.name
            found[name] = guess.isel(unknown=k)
            if name + BETA in self.declared:
                ((dim, labels),) = self.declared[name + BETA].dims.items()
                slopes = guess.isel(unknown=slice(len(parameters), None)).rename(unknown=dim)
                zeros = xr.zeros_like(count, float).expand_dims({dim: len(labels or ())})
                found[name + BETA] = (zeros if k else slopes).transpose(..., dim)
        if SCALING in self.terms:
            found[PREFIX + SCALING] = xr.zeros_like(count, float)
        found = {name: start for name, start in found.items() if name not in held}
        unknowns = sum(start.size for start in found.values()) // count.size
        enough = (count >= unknowns + SPARE_VALUES) & sd.notnull()
        return {name: start.where(enough) for name, start in found.items()}

    def amounts_model(
        self,
        amounts: Tensor,
        terms: Tensor,
        sizes: Tensor,
        guess: Tensor,
        amount_sd: Tensor,
        coarse_limit: Tensor,
    ) -> Model:
        """One site's likelihood, as if its values were independent."""
        with pm.Model() as model:
            params = self._variables(guess, sizes, amount_sd)
            self._observe(amounts, coarse_limit, params(terms))
        return model

    def held_model(
        self,
        amounts: Tensor,
        terms: Tensor,
        sizes: Tensor,
        guess: Tensor,
        amount_sd: Tensor,
        coarse_limit: Tensor,
        top: Tensor,
        most_above: Tensor,
        sampled_counts: Tensor,
        sampled_terms: Tensor,
    ) -> Model:
        """The same, with the penalty of `tail`."""
        with pm.Model() as model:
            params = self._variables(guess, sizes, amount_sd)
            self._observe(amounts, coarse_limit, params(terms))
            log_below = self.family.logcdf(top, *params(sampled_terms))
            pm.Potential("tail", -tail.penalty(log_below, sampled_counts, most_above))
        return model

    def _observe(self, amounts: Tensor, coarse_limit: Tensor, params: list[Tensor]) -> None:
        family = self.family

        def logp(value: Tensor, limit: Tensor, *params: Tensor) -> Tensor:
            if not family.coarse:
                return family.logp(value, *params)
            raised = pt.maximum(value, limit)
            return pt.switch(
                value < limit, family.logcdf(raised, *params), family.logp(raised, *params)
            )

        def draw(
            limit: float, *params: np.ndarray, rng: np.random.Generator, size: Any = None
        ) -> np.ndarray:
            return family.from_normal(rng.standard_normal(size), *params)

        pm.CustomDist("y", coarse_limit, *params, logp=logp, random=draw, observed=amounts)

    def _variables(
        self, guess: Tensor, sizes: Tensor, sd: Tensor
    ) -> Callable[[Tensor], list[Tensor]]:
        """All of the family's parameters, from the terms at some times."""
        own = [self._variable(p, guess[k], sizes, sd) for k, p in enumerate(self.family.parameters)]
        if SCALING not in self.terms:
            return lambda terms: [at(terms) for at in own]
        column = self._columns(SCALING).start
        slope = self.declared[PREFIX + SCALING].variable(0.0, scale=0.1 / sizes[column])
        return lambda terms: scaled(
            self.family, [at(terms) for at in own], pt.exp(slope * terms[..., column])
        )

    def _variable(self, parameter: Parameter, start: Tensor, sizes: Tensor, sd: Tensor) -> OfTerms:
        """A parameter of the family, in the open model."""
        name, (low, high) = PREFIX + parameter.name, parameter.range
        unit = sd if role_of(self.family, parameter) == "location" else 1.0
        options = {"scale": unit} if np.isinf(low) and np.isinf(high) else {}
        value = self.declared[name].variable(start, **options)
        if name in self.pool and np.isfinite(high - low) and not self.declared[name].prior:
            # This about undoes a short record's bias, which pooling would not average away.
            pm.Potential(f"{name}_inside", pt.log((value - low) * (high - value)) / 2)
        if name + BETA not in self.declared:
            return lambda terms: value
        effect = self._effect(parameter.name, sizes, unit, _WET_EFFECT)
        return lambda terms: moved(value, effect(terms), parameter.range, pt)

    def _effect(self, name: str, sizes: Tensor, unit: Tensor, weak: float) -> OfTerms:
        """That of a parameter's terms. Any weak prior of theirs has the sd ``weak`` for each."""
        at, declared = self._columns(name), self.declared[PREFIX + name + BETA]
        if isinstance(declared.prior, str):
            coefficients = about_zero(declared.name, weak / sizes[at], declared.dims)
        else:
            coefficients = declared.variable(0.0, scale=unit / sizes[at])
        return lambda terms: terms[..., at] @ coefficients

    def zeros_start(self, amount_count: xr.DataArray, dry: xr.DataArray) -> Arrays:
        dry_count = dry.sum(["member", "time"])
        share = (dry_count + 0.5) / (dry_count + amount_count + 1)
        return {PREFIX + ZERO: share.where(amount_count > 0)}

    def zeros_model(self, dry: Tensor, terms: Tensor, sizes: Tensor) -> Model:
        """A logistic regression. Weak priors keep it finite where a season has no zero."""
        name = PREFIX + ZERO
        with pm.Model() as model:
            chance = self.declared[name].variable(0.5)
            odds = pt.log(chance) - pt.log1p(-chance)
            if name + BETA in self.declared:
                odds = odds + self._effect(ZERO, sizes, 1.0, _ZERO_EFFECT)(terms)
            pm.CustomDist("y", odds, logp=_bernoulli, random=_draw_bernoulli, observed=dry)
        return model

    def constants(
        self,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        lowest: xr.DataArray,
        highest: xr.DataArray,
    ) -> Arrays:
        """The value of each site that never varies, and the centres of the terms."""
        floor = 0 if self.family.positive else -np.inf
        low, high = lowest.clip(floor), highest.clip(floor)
        found = {CONSTANT: low.where(low == high)}
        if centres := self.centres(self.domain.times(ticks, covariates)):
            found[CENTRE] = xr.DataArray(list(centres.values()), {"margin_driver": list(centres)})
        return found


def _bernoulli(value: Tensor, odds: Tensor) -> Tensor:
    return value * odds - pt.softplus(odds)


def _draw_bernoulli(odds: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    return (rng.logistic(size=size) < odds).astype(float)
