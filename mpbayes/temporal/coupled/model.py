"""`CoupledAR`: the user's description of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.harmonics import Harmonics
from mpbayes.parts.parameters import DATA_UNITS, Parameter, by_name
from mpbayes.parts.registry import register
from mpbayes.parts.temporal import TemporalModel
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.prior import Prior
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.steps.pooling import UNPOOLED
from mpbayes.stepwise.steps.renaming import Renaming
from mpbayes.stepwise.variables import POSITIVE
from mpbayes.temporal.arma.model import ARMA
from mpbayes.temporal.coupled.coupling import Coupled
from mpbayes.temporal.coupled.fitting import MODE, PATTERN, PRIOR_SD, WEIGHT, CouplingFitting
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.linear import LinearLaw

_REFITTED = {"sigma": "sigma_alone", "phi": "phi_alone"}
_FEWEST_FIELDS = 10


@register
@dataclass(frozen=True, repr=False)
class CoupledAR(TemporalModel):
    """Each site on its own past, and on that of the whole field's leading patterns.

    ::

        X[t] = Σ phi[i] X[t-i] + Σ coupling[k] Z[k, t-1] + sigma U[t]

    X is the series less its mean, and Z[k] the amplitude in X of ``mode_pattern[k]``; the first
    is the area mean. Large scales then keep a longer memory than any one site shows, and a forecast
    sees weather on its way.

    The first stage is an `ARMA`'s, which gives the mean. The second refits ``phi`` and ``sigma``
    together with ``coupling``, whose normal prior best predicts held-out blocks of time. That prior
    is narrowed if the field would otherwise grow without bound.

    Parameters
    ----------
    p
        The order of each site's own autoregression.
    modes
        The number of patterns, or "auto" to choose up to 40 along with the prior.
    constant, trend, harmonics, period, priors, variance_harmonics, variance_covariates
        As for `ARMA`.
    seasonal, pool
        Likewise, but "phi" cannot have harmonics.

    Examples
    --------
    >>> model = mp.DiagonalVARMA(mp.CoupledAR(modes=2, trend=True), mp.Nonstationary())
    >>> model.fit(tas).params["coupling"].shape
    (4, 8, 2)
    """

    p: int = 1
    modes: int | str = "auto"
    constant: bool = True
    trend: bool = False
    harmonics: Harmonics = 0
    period: float | None = None
    priors: Mapping[str, Prior] | None = None
    variance_harmonics: Harmonics = 0
    seasonal: Mapping[str, Harmonics] | None = None
    variance_covariates: str | Sequence[str] | None = None
    pool: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.modes, str) and self.modes != "auto":
            raise ValueError(f"`modes` must be 'auto' or a whole number; got {self.modes!r}.")
        modes = self.modes if self.modes == "auto" else whole_number("modes", self.modes, 1)
        self._normalise(p=whole_number("p", self.p, 0), modes=modes)
        shared = {name: value for name, value in self.settings().items() if name != "modes"}
        checked = ARMA(**shared)
        self._normalise(**{name: getattr(checked, name) for name in shared})
        if "phi" in (self.seasonal or {}):
            raise ValueError("In CoupledAR, 'phi' cannot have harmonics. Drop them, or use ARMA.")

    @property
    def _arma(self) -> ARMA:
        settings = {name: value for name, value in self.settings().items() if name != "modes"}
        settings["pool"] = [name for name in self.pool or () if name not in _REFITTED]
        return ARMA(**settings)

    @property
    def _pooled(self) -> list[str]:
        return [name for name in self.pool or () if name in _REFITTED]

    def _first_names(self, domain: Domain) -> dict[str, str]:
        """Those of the first steps' estimates that the coupling's step makes again."""
        declared = by_name(self._arma.parameters(domain))
        names = _REFITTED | {old + UNPOOLED: new + UNPOOLED for old, new in _REFITTED.items()}
        return {old: new for old, new in names.items() if old in declared}

    def parameters(self, domain: Domain) -> list[Parameter]:
        first, names = by_name(self._arma.parameters(domain)), self._first_names(domain)
        modes, units = {MODE: None}, "1" if domain.normal_scores else DATA_UNITS
        prior = "normal, set from the data"
        second = [
            *(replace(first[name], kind="estimate") for name in _REFITTED if name in first),
            Parameter(
                "coupling", "effect of a mode's last amplitude", "site", modes, units, prior=prior
            ),
        ]
        if self._pooled:
            second += [replace(each, name=each.name + UNPOOLED, kind="interim") for each in second]
        return [
            *(
                replace(each, name=names[name], kind="interim") if name in names else each
                for name, each in first.items()
            ),
            *second,
            Parameter(PATTERN, "pattern of a mode", "site", modes, units, kind="fixed"),
            Parameter(
                WEIGHT, "weight in the modes' amplitudes", "site", range=POSITIVE, kind="index"
            ),
            Parameter(
                PRIOR_SD, "prior sd of the coupling, over the site's", dims=modes, kind="interim"
            ),
        ]

    def steps(self, domain: Domain) -> list[Step]:
        first = list(map(Renaming(self._first_names(domain)).step, self._arma.steps(domain)))
        first = [step.replace(simplified=True) for step in first]
        count = None if isinstance(self.modes, str) else self.modes
        declared, alone = by_name(self.parameters(domain)), partial(self._alone, domain)
        fitting = CouplingFitting(domain, declared, self.p, count, alone, self._pooled)
        return first + fitting.steps([name for each in first for name in each.estimates])

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        sites, pairs = (
            np.count_nonzero(data.usable),
            (data.present[:, 1:] & data.present[:, :-1]).sum(),
        )
        if sites < 2 or pairs < _FEWEST_FIELDS:
            raise ValueError(
                f"CoupledAR needs two or more sites that vary, and {_FEWEST_FIELDS} time steps "
                f"that follow another; the data have {sites} and {pairs}. Use ARMA()."
            )
        if not isinstance(self.modes, str) and self.modes >= min(sites, pairs - self.p):
            raise ValueError(
                f"{self.modes} modes are too many for {sites} sites and {pairs + 1} time steps. "
                "Lower `modes`, or pass 'auto'."
            )
        return self._arma.check_data(domain, data, times)

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        if PATTERN not in params:
            raise ValueError(f"The parameters lack {PATTERN!r}, which this model needs.")
        self._arma.check_params(domain, params)
        if self.law(domain, params).system.memory >= 1:
            raise ValueError(
                "With this 'coupling' the field grows without bound, so a run has no law to start "
                "from. If it comes from a fit, give the mean a trend or covariates, or use ARMA."
            )

    def law(self, domain: Domain, params: xr.Dataset) -> LinearLaw:
        space, law = domain.space, self._arma.law(domain, params)
        sigma = np.where(law.active, space.flatten(params["sigma"]), np.nan)
        patterns, loadings = (
            np.nan_to_num(space.flatten(params[name], MODE) / sigma)
            for name in (PATTERN, "coupling")
        )
        modes = Modes(patterns, np.nan_to_num(space.flatten(params[WEIGHT]) * sigma**2))
        # Until the spatial law is known, x is taken to vary as much as the data did.
        alone = self._alone(domain, params)
        total = 1 if domain.normal_scores else alone.sigma**2 * alone.dynamics.variance
        assumed = np.nan_to_num(total / sigma**2 - law.dynamics.variance)
        return replace(
            law, coupling=Coupled(law.dynamics, law.dynamics.ar, modes, loadings, assumed)
        )

    def _alone(self, domain: Domain, params: xr.Dataset) -> LinearLaw:
        own = {old: params[new] for old, new in _REFITTED.items() if new in params}
        return self._arma.law(domain, params.assign(own))
