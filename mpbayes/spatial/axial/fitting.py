"""The two steps: each ring's spectrum, then the coherence between rings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.compute.chunks import Values
from mpbayes.compute.threads import one_blas_thread
from mpbayes.data.space import Space
from mpbayes.parts.parameters import Parameter
from mpbayes.spatial.axial import spectra, statistics
from mpbayes.spatial.axial.grid import Rings
from mpbayes.spatial.axial.spectra import Periodograms
from mpbayes.spatial.axial.stack import RingStack
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.step import Frozen, Step

Arrays = dict[str, xr.DataArray]

_EM_ROUNDS, _EM_AVERAGED = 10, 4
_SETTLED = 0.1  # standard errors, in a round


@dataclass(frozen=True, eq=False)
class AxialFitting:
    """The steps on one grid. Arrays by ring are on the user's latitude dim, in their order."""

    space: Space
    rings: Rings
    declared: Mapping[str, Parameter]
    by_latitude: bool = False

    def steps(self) -> list[Step]:
        longitudinal, latitudinal = self.on_periodograms()
        return [
            longitudinal.replace(prepare=[self.periodograms, self.ring_guess], finish=self.poles),
            latitudinal.replace(prepare=[self.periodograms, self.ring_pairs]),
        ]

    def on_periodograms(self) -> list[Step]:
        """The steps, given what `periodograms` makes."""
        of_rings = [name for name, p in self.declared.items() if p.per == "ring"]
        longitudinal = Step(
            self.ring_model,
            name="longitudinal",
            estimates=of_rings,
            over=self.rings.dim,
            key=Frozen((__name__, repr([p.prior for p in self.declared.values()]))),
            prepare=self.ring_guess,
            start=lambda alpha_guess, kappa_guess: {"alpha": alpha_guess, "kappa": kappa_guess},
        )
        latitudinal = Step(
            self.coherence_model,
            name="latitudinal",
            estimates=[name for name in self.declared if name not in of_rings],
            over=self.rings.pair_dim if self.by_latitude else (),
            needs=of_rings,
            drop_failed=False,
            key=longitudinal.key,
            prepare=self.ring_pairs,
            start=lambda xi_guess, tau_guess: {"xi": xi_guess, "tau": tau_guess},
        )
        return [longitudinal, latitudinal]

    def poles(self, alpha: xr.DataArray, status: xr.DataArray, active: xr.DataArray) -> Arrays:
        """A degenerate ring of sites that do vary is a pole row, which is the limit α = 0."""
        varies = active.any([dim for dim in self.space.dims if dim != self.rings.dim])
        return {"alpha": alpha.where(~((status == "degenerate") & varies), 0)}

    def ring_model(
        self,
        power: Tensor,
        count: Tensor,
        frequency: Tensor,
        weight: Tensor,
        alpha_guess: Tensor,
        kappa_guess: Tensor,
    ) -> Model:
        """The density of one ring's innovations, through their summed periodogram."""
        with pm.Model() as model:
            alpha = self.declared["alpha"].variable(alpha_guess)
            kappa = self.declared["kappa"].variable(kappa_guess)
            log_f = spectra.log_spectrum(alpha, kappa, frequency, weight, pt)
            pm.Potential("ring", spectra.ring_logpdf(log_f, power, count, weight, pt))
        return model

    def coherence_model(
        self,
        rings_apart: Tensor,
        both: Tensor,
        cross: Tensor,
        separation: Tensor,
        count: Tensor,
        frequency: Tensor,
        weight: Tensor,
        xi_guess: Tensor,
        tau_guess: Tensor,
    ) -> Model:
        """The joint density of all the rings, or of one pair, with their spectra fixed."""
        with pm.Model() as model:
            xi = self.declared["xi"].variable(xi_guess)
            tau = self.declared["tau"].variable(tau_guess)
            log_rho = spectra.log_coherence(xi, tau, separation[..., None], frequency, pt)
            coupling = spectra.coupling_logpdf(log_rho, both, cross, count, weight, pt)
            pm.Potential("rings", rings_apart + coupling.sum())
        return model

    def periodograms(self, innovations: xr.DataArray) -> Arrays:
        """Sums over time for every ring that varies along itself; NaN for the others."""
        values = self.space.flatten(innovations, "replicate")
        sums, live = statistics.of_live_rings(self.rings, values)
        if np.isnan(sums.power).any():
            sums = self._expected_periodograms(values, live)
        return self._as_arrays(sums, live)

    def _as_arrays(self, sums: Periodograms, live: np.ndarray) -> Arrays:
        frequency, weight = spectra.wavenumbers(self.rings.width)
        power = np.full((len(live), len(weight)), np.nan)
        power[live] = sums.power
        dim = self.rings.dim
        labels = {name: v for name, v in self.space.coords.items() if v.dims == (dim,)}
        return {
            "power": xr.DataArray(self.rings.in_users_order(power), labels, (dim, "wavenumber")),
            "cross_power": xr.DataArray(sums.cross, dims=("pair", "wavenumber")),
            "count": xr.DataArray(float(sums.count)),
            "frequency": xr.DataArray(frequency, dims="wavenumber"),
            "weight": xr.DataArray(weight, dims="wavenumber"),
        }

    def _expected_periodograms(self, values: Values, live: np.ndarray) -> Periodograms:
        """Marginalise gaps by stochastic EM: fit, draw the gaps given the rest, and repeat."""
        plan = Plan(replace(self, by_latitude=False).on_periodograms())

        def pilot(sums: Periodograms) -> RingStack:
            params = plan.fit(self._as_arrays(sums, live), progressbar=False, warn=False).params
            # A ring whose pilot fit failed still needs some spectrum to draw its gaps from.
            params = params.fillna({"alpha": 1.0, "kappa": 0.5, "xi": 0.5, "tau": 0.0})
            return stack_of(self.rings, params).subset(live)

        complete = partial(statistics.completed, self.rings, live, values)
        sums, seeds = statistics.bridged(self.rings, live, values), range(_EM_ROUNDS)
        stack, kept = pilot(sums), seeds[-_EM_AVERAGED:]
        # With one seed throughout, only what is left of the start moves the spectra.
        for _ in seeds[:-_EM_AVERAGED]:
            before, stack = stack, pilot(complete(stack, kept[:1]))
            if _has_settled(before, stack, sums.count):
                return complete(stack, kept)
        rounds = [complete(stack, kept[:1])]
        for seed in kept[1:]:
            rounds.append(complete(pilot(rounds[-1]), [seed]))
        return Periodograms.mean(rounds)

    def ring_guess(self, power: xr.DataArray, count: xr.DataArray) -> Arrays:
        """The best of a coarse grid of spectra."""
        frequency, weight = spectra.wavenumbers(self.rings.width)
        grid = np.meshgrid(np.geomspace(0.1 / self.rings.width, 4, 24), np.geomspace(0.1, 4, 10))
        alpha, kappa = (axis.reshape(-1, 1) for axis in grid)
        log_f = spectra.log_spectrum(alpha, kappa, frequency, weight)
        with one_blas_thread():  # whose idle threads would spin while ours work
            loss = float(count) * log_f @ weight + power.values @ (weight * np.exp(-log_f)).T
        like, best = power.isel(wavenumber=0), loss.argmin(axis=1)
        return {
            "alpha_guess": like.copy(data=alpha[best, 0]).where(like.notnull()),
            "kappa_guess": like.copy(data=kappa[best, 0]),
        }

    def ring_pairs(
        self,
        power: xr.DataArray,
        cross_power: xr.DataArray,
        count: xr.DataArray,
        alpha: xr.DataArray,
        kappa: xr.DataArray,
    ) -> Arrays:
        """The sums of adjacent rings, divided by their fitted spectra."""
        frequency, weight = waves = spectra.wavenumbers(self.rings.width)
        live = ~np.isnan(power.values[self.rings.order, 0])
        at = self.rings.order[live]
        sums = Periodograms(power.values[at], cross_power.values, int(count))
        log_f = spectra.log_spectrum(alpha.values[at, None], kappa.values[at, None], *waves)
        both, cross = sums.normalised(log_f)
        fitted = ~np.isnan(both[:, 0])
        both, cross = both[fitted], cross[fitted]
        separation = np.diff(self.rings.latitudes[live])[fitted]
        xi = tau = np.nan
        if fitted.any():
            # log ρ is linear in log(1 + frequency), with intercept log ξ and slope -τ.
            rho = np.clip(2 * cross.sum(axis=0) / both.sum(axis=0), 0.02, 0.999)
            slope, intercept = np.polyfit(np.log1p(frequency), np.log(rho), 1, w=rho)
            xi = np.exp(min(intercept, -1e-3) / separation.mean())
            tau = max(-slope, 0.05) / separation.mean()
        apart = spectra.ring_logpdf(log_f, sums.power, sums.count, weight)
        arrays = {"both": both, "cross": cross, "separation": separation}
        guesses = {"xi_guess": xr.DataArray(xi), "tau_guess": xr.DataArray(tau)}
        if not self.by_latitude:
            shared = {
                n: xr.DataArray(a, dims=("pair", "wavenumber")[: a.ndim]) for n, a in arrays.items()
            }
            return shared | guesses | {"rings_apart": xr.DataArray(np.nansum(apart))}

        # Only neighbours on the grid make a pair, so one that spans a missing ring is left out.
        arrays["rings_apart"] = (apart[:-1] + apart[1:])[fitted]
        southern = np.flatnonzero(live)[:-1][fitted]
        adjacent = live[southern + 1]
        pairs = {}
        for name, values in arrays.items():
            whole = np.full((len(live) - 1, *values.shape[1:]), np.nan)
            whole[southern[adjacent]] = values[adjacent]
            pairs[name] = self.rings.by_pair(whole, *(["wavenumber"] if values.ndim > 1 else []))
        exists = pairs["separation"].notnull()
        return pairs | {name: guess.where(exists) for name, guess in guesses.items()}


def _has_settled(before: RingStack, after: RingStack, count: int) -> bool:
    """Whether no ring's spectrum, nor the coherence, has moved by much of its standard error."""
    spectra_moved = ((after.log_f - before.log_f) ** 2).sum(axis=1).max(initial=0)
    rho = np.exp(after.log_rho)
    coherence_moved = (((rho - np.exp(before.log_rho)) / (1 - rho**2)) ** 2).sum(axis=1)
    return count * max(spectra_moved, 2 * coherence_moved.max(initial=0)) < _SETTLED**2


def stack_of(rings: Rings, params: Mapping[Any, xr.DataArray]) -> RingStack:
    """The law at given parameters. A ring with α = 0 is one value all the way round."""
    frequency, weight = spectra.wavenumbers(rings.width)
    alpha, kappa = (
        params[name].variable.set_dims({rings.dim: len(rings.order)}).values[rings.order, None]
        for name in ("alpha", "kappa")
    )
    uniform = np.where(frequency == 0, np.log(rings.width), -np.inf)
    log_f = spectra.log_spectrum(np.where(alpha == 0, 1, alpha), kappa, frequency, weight)
    xi, tau = (_by_pair(rings, params[name])[:, None] for name in ("xi", "tau"))
    separation = np.diff(rings.latitudes)[:, None]
    log_rho = spectra.log_coherence(np.clip(xi, 1e-300, 1 - 1e-15), tau, separation, frequency)
    return RingStack(np.where(alpha == 0, uniform, log_f), log_rho, rings.width)


def _by_pair(rings: Rings, values: xr.DataArray) -> np.ndarray:
    """South to north. A pair without an estimate, as at a pole, takes that of those beside it."""
    pairs = np.arange(len(rings.order) - 1)
    given = values.variable.set_dims({rings.pair_dim: len(pairs)}).values[rings.pair_order]
    known = ~np.isnan(given)
    return np.interp(pairs, pairs[known], given[known])
