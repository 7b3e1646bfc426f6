"""`CoupledAR`: the user's description of the model."""

from collections.abc import Iterable, Mapping, Sequence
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
from mpbayes.temporal.coupled.fitting import (
    LENGTH,
    MODE,
    OWN_SD,
    PATTERN,
    PRIOR_SD,
    SLOW_MODE,
    SLOW_SD,
    SPAN,
    SPAN_COUPLING,
    SPAN_PHI,
    WEIGHT,
    CouplingFitting,
)
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.coupled.spans import Spans
from mpbayes.temporal.linear import LinearLaw

_REFITTED = {"sigma": "sigma_alone", "phi": "phi_alone"}
_FEWEST_FIELDS = 10
_NOT_ARMA = ("modes", "spans")


@register
@dataclass(frozen=True, repr=False)
class CoupledAR(TemporalModel):
    """Each site on its own past, and on that of the whole field's leading patterns.

    ::

        X[t] = Σ phi[i] X[t-i] + Σ coupling[k] Z[k, t-1] + sigma U[t]
             + Σ span_phi[s] mean(X, s) + Σ span_coupling[s, k] mean(Z[k], s)

    X is the series less its mean, and Z[k] the amplitude in X of ``mode_pattern[k]``; the first
    is the area mean. Large scales then keep a longer memory than any one site shows, and a forecast
    sees weather on its way. mean(X, s) is the mean over the last s steps, which gives the memory
    of years and decades.

    The first stage is an `ARMA`'s, which gives the mean. The second refits ``phi`` and ``sigma``
    together with ``coupling``, whose normal prior best predicts held-out blocks of time. That prior
    is narrowed if the field would otherwise grow without bound.

    In a fit of several variables, those with this model also follow each other's first modes over
    the last two steps, by the season. A third stage fits that, as ``cross_coupling``.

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
    spans
        The numbers of steps to take means over, such as ``[3, 12, 48]``, or ``()`` for none.
        "auto" takes those of 3, 12, 48 and 192 that the record is long enough for, if they help to
        predict held-out blocks of time. Their effects are corrected for the slow variation that
        the fitted mean absorbs.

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
    spans: str | Sequence[int] = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.modes, str) and self.modes != "auto":
            raise ValueError(f"`modes` must be 'auto' or a whole number; got {self.modes!r}.")
        modes = self.modes if self.modes == "auto" else whole_number("modes", self.modes, 1)
        self._normalise(p=whole_number("p", self.p, 0), modes=modes)
        self._normalise(spans=_checked_spans(self.spans))
        shared = {name: value for name, value in self.settings().items() if name not in _NOT_ARMA}
        checked = ARMA(**shared)
        self._normalise(**{name: getattr(checked, name) for name in shared})
        if "phi" in (self.seasonal or {}):
            raise ValueError("In CoupledAR, 'phi' cannot have harmonics. Drop them, or use ARMA.")

    @property
    def links_sites(self) -> bool:
        return True

    @property
    def _arma(self) -> ARMA:
        settings = {name: value for name, value in self.settings().items() if name not in _NOT_ARMA}
        settings["pool"] = [name for name in self.pool or () if name not in _REFITTED]
        return ARMA(**settings)

    @property
    def _pooled(self) -> list[str]:
        return [name for name in self.pool or () if name in _REFITTED]

    def period_of_links(self) -> float | None:
        return self.period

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
        slow = self._span_parameters(domain, units, prior)
        second += [each for each in slow if each.kind == "estimate"]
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
            *(each for each in slow if each.kind != "estimate"),
        ]

    def _span_parameters(self, domain: Domain, units: str, prior: str) -> list[Parameter]:
        if not self.spans or domain.lacks(SPAN_COUPLING):
            return []
        spans, modes = {SPAN: None}, {SLOW_MODE: None}
        effect = partial(Parameter, per="site", prior=prior, optional=self.spans == "auto")
        return [
            effect(SPAN_PHI, "effect of the site's mean over a span", dims=spans),
            effect(
                SPAN_COUPLING,
                "effect of a mode's mean over a span",
                dims=spans | modes,
                units=units,
            ),
            Parameter(LENGTH, "time steps in a span, or 0 for none", dims=spans, kind="fixed"),
            Parameter(OWN_SD, "prior sd of span_phi", dims=spans, kind="interim"),
            Parameter(
                SLOW_SD, "prior sd of span_coupling, over the site's", dims=modes, kind="interim"
            ),
        ]

    def steps(self, domain: Domain) -> list[Step]:
        first = list(map(Renaming(self._first_names(domain)).step, self._arma.steps(domain)))
        first = [step.replace(simplified=True) for step in first]
        count = None if isinstance(self.modes, str) else self.modes
        declared, alone = by_name(self.parameters(domain)), partial(self._alone, domain)
        spans = None if isinstance(self.spans, str) else self.spans
        fitting = CouplingFitting(domain, declared, self.p, count, spans, alone, self._pooled)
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
        if not isinstance(self.spans, str) and max(self.spans, default=0) > len(data.ticks) / 4:
            raise ValueError(
                f"A span of {self.spans[-1]} is too long for {len(data.ticks)} time steps. Keep "
                f"`spans` to {len(data.ticks) // 4} or less, or pass 'auto'."
            )
        return self._arma.check_data(domain, data, times)

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        if PATTERN not in params:
            raise ValueError(f"The parameters lack {PATTERN!r}, which this model needs.")
        self._check_spans(params)
        self._arma.check_params(domain, params)
        if self.law(domain, params).system.memory >= 1:
            raise ValueError(
                "With this 'coupling' the field grows without bound, so a run has no law to start "
                "from. If it comes from a fit, give the mean a trend or covariates, or use ARMA."
            )

    def _check_spans(self, params: xr.Dataset) -> None:
        """Parameters without any of the spans' are those of a model that chose none."""
        lacking = [name for name in (SPAN_PHI, SPAN_COUPLING, LENGTH) if name not in params]
        if 0 < len(lacking) < 3:
            raise ValueError(f"The parameters lack {lacking[0]!r}, which the spans need.")
        lengths = () if lacking else tuple(n for n in params[LENGTH].values.tolist() if n)
        if self.spans not in ("auto", lengths):
            raise ValueError(
                f"This model has the spans {list(self.spans)}, but the parameters have "
                f"{list(lengths)}. Pass spans='auto'."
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
        spans = _spans(domain, params, sigma, len(loadings))
        return replace(
            law, coupling=Coupled(law.dynamics, law.dynamics.ar, modes, loadings, spans, assumed)
        )

    def widening(
        self, domain: Domain, params: xr.Dataset, data: Panel, times: Times
    ) -> dict[str, xr.Variable]:
        own = {old: params[new] for old, new in _REFITTED.items() if new in params}
        return self._arma.widening(domain, params.assign(own), data, times)

    def _alone(self, domain: Domain, params: xr.Dataset) -> LinearLaw:
        own = {old: params[new] for old, new in _REFITTED.items() if new in params}
        return self._arma.law(domain, params.assign(own))


def _spans(domain: Domain, params: xr.Dataset, sigma: np.ndarray, modes: int) -> Spans:
    """In units of σ, which is NaN at the sites that are not active."""
    if LENGTH not in params or not (used := params[LENGTH].values > 0).any():
        return Spans.none(modes, len(sigma))
    own = np.where(sigma > 0, domain.space.flatten(params[SPAN_PHI], SPAN), 0)
    loadings = domain.space.flatten(params[SPAN_COUPLING], SPAN, SLOW_MODE) / sigma
    lengths = params[LENGTH].values[used].astype(int)
    return Spans.of_leading(lengths, np.nan_to_num(own[used]), np.nan_to_num(loadings[used]), modes)


def _checked_spans(spans: object) -> str | tuple[int, ...]:
    if isinstance(spans, str) and spans == "auto":
        return spans
    if isinstance(spans, str) or not isinstance(spans, Iterable):
        raise ValueError(
            f"`spans` must be 'auto', or numbers of steps such as [3, 12, 48], or () for none; "
            f"got {spans!r}."
        )
    return tuple(sorted({whole_number("spans", length, 2) for length in spans}))
