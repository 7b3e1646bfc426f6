"""What to change in a model for each fault. A change is advised only if the model accepts it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from typing import Any

from mpbayes.data.panel import Panel
from mpbayes.margins.model import Margin
from mpbayes.parts.domain import SEASON, Domain, Times
from mpbayes.parts.harmonics import DAY, YEAR, Harmonics, count_of, most_of
from mpbayes.parts.terms import TREND
from mpbayes.spatial.nonstationary import Nonstationary
from mpbayes.spatial.seasonal import Seasonal
from mpbayes.temporal.coupled.model import CoupledAR
from mpbayes.varma.chain import Chain, for_variable
from mpbayes.varma.several.lags import Lags

# From one variable's parts, those that are to change. It may fail on parts that lack a setting.
Change = Callable[[Any, Domain], dict[str, Any]]

_LAGGED = "lagged links"  # the fault whose remedy changes every variable
_COVARIATE = "a covariate that carries the change"
_OTHERWISE = {"drift": _COVARIATE, "offset": f"{_COVARIATE}, or the baseline of the fitted data"}


def advice(chain: Chain, variable: str, panel: Panel, times: Times, fault: str) -> str:
    names = chain.domain.space.names if fault == _LAGGED else [variable]
    changes = {name: remedy(chain, name, panel, times, fault) for name in names}
    change = _by_variable(chain, changes) if chain.domain.space.variables else changes[variable]
    if fault == _LAGGED and not Lags.of(change.get("temporal", {}), chain.domain).names:
        change = {}
    if change:
        return f"Try {', '.join(f'{role}={part!r}' for role, part in change.items())}."
    return f"Try {_OTHERWISE[fault]}." if fault in _OTHERWISE else "No further option addresses it."


def remedy(chain: Chain, variable: str, panel: Panel, times: Times, fault: str) -> dict[str, Any]:
    """The parts to put in place of a variable's, by role: the first that can be fitted."""
    parts, domain = for_variable(chain.parts, variable), chain.domain.of_variable(variable)
    for candidate in _REMEDIES[fault]:
        with suppress(AttributeError, TypeError, ValueError):
            new = candidate(parts, domain)
            if change := {k: v for k, v in new.items() if repr(v) != repr(getattr(parts, k))}:
                changed = Chain(replace(parts, **change), domain)
                own = (
                    panel.of_variable(variable),
                    times.select(site=panel.layout.space.sites_of(variable)),
                )
                for role, part in changed.links.items():
                    part.check_data(changed.domain_of(role), *own)
                if chain.domain.space.variables:
                    changed.parts.spatial.check_variables()
                return change
    return {}


def _by_variable(chain: Chain, changes: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Some variables' changes as arguments of the whole model, which keep the others' parts."""
    arguments: dict[str, Any] = {}
    for name, change in changes.items():
        for role, part in change.items():
            if role == "spatial":
                arguments[role] = part
                continue
            own = {k: getattr(for_variable(chain.parts, k), role) for k in chain.domain.space.names}
            arguments.setdefault(role, {k: v for k, v in own.items() if v is not None})[name] = part
    return arguments


def _temporal(parts: Any, domain: Domain, **settings: Any) -> dict[str, Any]:
    return {"temporal": replace(parts.temporal, **settings)}


def _margin_trend(role: str, parts: Any, domain: Domain) -> dict[str, Any]:
    return {"margin": parts.margin.following(TREND, role, domain)}


def _margin_covariates(role: str, parts: Any, domain: Domain) -> dict[str, Any]:
    margin = parts.margin
    for name in domain.covariates:
        margin = margin.following(name, role, domain)
    return {"margin": margin}


def _one_more(harmonics: Harmonics, cycle: str, domain: Domain) -> Harmonics:
    """At least two, if a day has room for them."""
    fewest = 1 if cycle == DAY and (domain.steps_a_day or 0) < 4 else 2
    return most_of(harmonics, {cycle: max(count_of(harmonics, cycle) + 1, fewest)})


def _more_harmonics(role: str, cycle: str, parts: Any, domain: Domain) -> dict[str, Any]:
    part = getattr(parts, role)
    return {role: replace(part, harmonics=_one_more(part.harmonics, cycle, domain))}


def _variance_harmonics(cycle: str, parts: Any, domain: Domain) -> dict[str, Any]:
    counts = _one_more(parts.temporal.variance_harmonics, cycle, domain)
    harmonics = most_of(parts.temporal.harmonics, counts)
    return _temporal(parts, domain, harmonics=harmonics, variance_harmonics=counts)


def _variance_covariates(parts: Any, domain: Domain) -> dict[str, Any]:
    return _temporal(parts, domain, variance_covariates=domain.covariates or TREND)


def _higher_order(parts: Any, domain: Domain) -> dict[str, Any]:
    order = parts.temporal.p
    return _temporal(
        parts, domain, p=order + 1 if isinstance(order, int) else range(max(order) + 3)
    )


def _seasonal_phi(parts: Any, domain: Domain) -> dict[str, Any]:
    seasonal, order = {"phi": 2} | dict(parts.temporal.seasonal or {}), parts.temporal.p or 1
    return _temporal(parts, domain, p=order, seasonal=seasonal)


def _pooled_phi(parts: Any, domain: Domain) -> dict[str, Any]:
    return _temporal(parts, domain, pool=[*(parts.temporal.pool or ()), "phi"])


def _coupled(parts: Any, domain: Domain) -> dict[str, Any]:
    settings = parts.temporal.settings()
    shared = {f.name: settings[f.name] for f in fields(CoupledAR) if f.name in settings}
    shared["seasonal"] = {k: n for k, n in (shared["seasonal"] or {}).items() if k != "phi"}
    shared["p"] = max(shared["p"]) if isinstance(shared["p"], tuple) else shared["p"]
    shared["p"] = shared["p"] or 1
    return {"temporal": CoupledAR(**shared)}


def _coupled_and_linked(parts: Any, domain: Domain) -> dict[str, Any]:
    """Independent innovations would not stir the modes."""
    return _coupled(parts, domain) | _linked(parts, domain)


def _moving_average(parts: Any, domain: Domain) -> dict[str, Any]:
    """One more AR term and an MA term add a slow part to a site's series. More seldom help."""
    if parts.temporal.q:
        return {}
    return _temporal(parts, domain, p=parts.temporal.p + 1, q=parts.temporal.q + 1)


def _linked(parts: Any, domain: Domain) -> dict[str, Any]:
    return {} if parts.spatial.parameters(domain) else _nonstationary(parts, domain)


def _seasonal_skew(parts: Any, domain: Domain) -> dict[str, Any]:
    """A sinh-arcsinh margin, whose skew follows the season if it has one."""
    change = _with_margin("sinh_arcsinh", False, parts, domain)
    margin = change.get("margin", parts.margin)
    if not margin.harmonics:
        return change
    terms = {"skew": [SEASON]} | dict(margin.terms or {})
    return change | {"margin": replace(margin, terms=terms)}


def _pareto_tail(parts: Any, domain: Domain) -> dict[str, Any]:
    if parts.margin.family not in ("gamma", "weibull") or not parts.margin.zeros:
        return {}
    terms = {name: own for name, own in (parts.margin.terms or {}).items() if name != "shape"}
    return {"margin": replace(parts.margin, family="extended_gpd", terms=terms)}


def _nonstationary(parts: Any, domain: Domain) -> dict[str, Any]:
    if isinstance(getattr(parts.spatial, "spatial", parts.spatial), Nonstationary):
        return {}
    if parts.spatial.seasons(domain):
        return {"spatial": replace(parts.spatial, spatial=Nonstationary())}
    return {"spatial": Nonstationary()}


def _seasonal(parts: Any, domain: Domain) -> dict[str, Any]:
    return {"spatial": Seasonal(parts.spatial)} if parts.spatial.parameters(domain) else {}


def _with_margin(family: str, zeros: bool, parts: Any, domain: Domain) -> dict[str, Any]:
    """The margin takes over the mean and the spread from the temporal model."""
    old = parts.temporal
    if (margin := parts.margin) is not None:
        changed = Margin(family, None, margin.harmonics, margin.period, zeros)
        return {} if margin.zeros or margin.family == family else {"margin": changed}
    new = Margin(family, harmonics=old.harmonics, period=old.period, zeros=zeros)
    plain = {"trend": False, "harmonics": 0, "variance_harmonics": 0, "variance_covariates": None}
    seasonal = {k: n for k, n in (old.seasonal or {}).items() if k == "phi"}
    pool = [name for name in old.pool or () if name.startswith(("phi", "theta"))]
    return {
        "temporal": replace(old, **plain, seasonal=seasonal, pool=pool),
        "margin": new.following(TREND, "location", domain) if old.trend else new,
    }


_TRENDS: list[Change] = [partial(_temporal, trend=True), partial(_margin_trend, "location")]
_COUPLED: list[Change] = [_coupled_and_linked, _coupled]
_REMEDIES: dict[str, list[Change]] = {
    "offset": _TRENDS,
    "drift": _TRENDS,
    "cycle": [partial(_more_harmonics, role, YEAR) for role in ("temporal", "margin")],
    "daily cycle": [partial(_more_harmonics, role, DAY) for role in ("temporal", "margin")],
    "spread": [
        _variance_covariates,
        partial(_margin_covariates, "scale"),
        partial(_margin_trend, "scale"),
    ],
    "driven spread": [partial(_margin_covariates, role) for role in ("scale", "shape")],
    "seasonal spread": [
        partial(_variance_harmonics, YEAR),
        partial(_more_harmonics, "margin", YEAR),
    ],
    "daily spread": [partial(_variance_harmonics, DAY), partial(_more_harmonics, "margin", DAY)],
    "memory": [_higher_order],
    "seasonal memory": [_seasonal_phi],
    "large scales": [_nonstationary, _coupled],
    "slow memory": [*_COUPLED, _moving_average],
    "slow large scales": _COUPLED,
    "small scales": [_nonstationary, _pooled_phi],
    "skew": [_pareto_tail, _seasonal_skew],
    "tails": [_pareto_tail, _seasonal_skew],
    "joint extremes": [_linked],
    "links": [_linked, _seasonal],
    _LAGGED: _COUPLED,
    "totals": [],
    "zeros": [partial(_with_margin, "extended_gpd", True)],
    "dry everywhere": [_nonstationary, _seasonal],
}
