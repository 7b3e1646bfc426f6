"""`Margin`: the user's description of each site's distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.margins.amounts import WEIGHT, Amounts, checked_weight
from mpbayes.margins.families import FAMILIES
from mpbayes.margins.family import Family, role_of
from mpbayes.margins.fitting import BETA, CENTRE, CONSTANT, PREFIX, SCALING, ZERO, MarginFitting
from mpbayes.margins.law import FamilyLaw, Varying
from mpbayes.margins.mirrored import Mirrored
from mpbayes.margins.support import check_extremes, check_positive, check_zeros
from mpbayes.parts.domain import SEASON, Domain, Times
from mpbayes.parts.harmonics import Harmonics, check_room, checked_harmonics, waves
from mpbayes.parts.margin import MarginModel
from mpbayes.parts.parameters import DATA_UNITS, PER_COVARIATE, Parameter, by_name
from mpbayes.parts.registry import register
from mpbayes.parts.terms import (
    TREND,
    Factor,
    Terms,
    check_independent,
    checked_period,
    on_baselines,
    typical,
)
from mpbayes.stepwise.arguments import flag
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.steps.pooling import UNPOOLED
from mpbayes.stepwise.variables import POSITIVE, UNIT
from mpbayes.temporal.arma.fitting import SPARE_VALUES


@register
@dataclass(frozen=True, repr=False)
class Margin(MarginModel):
    """Each site's distribution, for data that are not normal: rain, wind, maxima.

    A parameter is ``margin_<name>`` at the mean of its covariates, which is ``margin_centre``. The
    coefficients ``margin_<name>_beta`` add to it, or to its log or its logit if it is bounded.

    Parameters
    ----------
    family
        "sinh_arcsinh" (loc, scale, skew, tail), "gev" (loc, scale, shape), or for positive values
        "gamma" or "weibull" (scale, shape) or "extended_gpd" (scale, shape, power). Or one of
        your own: see `mpbayes.extend.Family`.
    terms
        What each parameter follows, as in ``{"loc": ["gmt", "season", "season:gmt", "trend"]}``.
        For one that is left out, the default: covariates move the location, or the scale of a
        positive family, and the season moves the location, the scale and "zero".
    harmonics, period
        The season's pairs of cosines and sines, and its length in time steps; by default, a year.
        With ``{"year": 3, "day": 2}``, the term "season" has those of the day too.
    zeros
        Give 0 a probability of its own, "zero", as for dry days. They are then censored values of
        the normal scores.
    pool
        Parameters to smooth over space, by an amount chosen from the data. "auto" is the shapes,
        and None is none.
    priors
        By parameter name, in the data's units.
    amount_weight
        With ``zeros``, one field says where it is wet, and the amounts follow it with this weight
        and a second field otherwise. 1 is one field for both. "auto" learns it from pairs of
        days, and keeps 1 unless the weight is below 0.9, and plainly below 1.
    scaling
        A covariate, or "trend", by which the whole distribution is multiplied, as rain is by
        warming: the factor is exp(``margin_scaling`` × covariate). It then moves no location by
        default.
    tail
        "lower" turns the family round, for minima. Estimates and results keep the data's sign.

    Examples
    --------
    >>> rain = (wind - 10).clip(0) ** 1.5
    >>> model = mp.DiagonalVARMA(margin=mp.Margin("gamma", zeros=True, pool=None))
    >>> float(model.fit(rain).simulate(seed=1).min())
    0.0
    """

    family: str | Family
    terms: Mapping[str, Sequence[str]] | None = None
    harmonics: Harmonics = 0
    period: float | None = None
    zeros: bool = False
    pool: str | Sequence[str] | None = "auto"
    priors: Mapping[str, Prior] | None = None
    amount_weight: float | str = "auto"
    scaling: str | None = None
    tail: str = "upper"

    def __post_init__(self) -> None:
        if isinstance(self.family, type) and issubclass(self.family, Family):
            self._normalise(family=self.family())
        if not (isinstance(self.family, Family) or str(self.family) in FAMILIES):
            raise ValueError(
                f"`family` must be one of {list(FAMILIES)}, or an mpbayes.extend.Family; got "
                f"{self.family!r}."
            )
        self._normalise(
            harmonics=checked_harmonics("harmonics", self.harmonics),
            period=checked_period(self.period),
            zeros=flag("zeros", self.zeros),
            amount_weight=checked_weight(self.amount_weight),
        )
        if not self.zeros and self.amount_weight not in ("auto", 1):
            raise ValueError("`amount_weight` needs zeros=True. Add that, or leave it out.")
        self._check_tail_and_scaling()
        if self.zeros and not self._family.positive:
            raise ValueError(
                f"zeros=True needs a family of positive values, such as 'gamma' or "
                f"'extended_gpd'; {self.family!r} is not one."
            )
        own = [each.name for each in self._own]
        possible = [name + end for name in own for end in ("", BETA)] + [SCALING] * bool(
            self.scaling
        )
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = {name.removeprefix(PREFIX): prior for name, prior in priors.items()}
        self._normalise(
            terms=self._checked_terms(own), priors=checked_priors(priors, possible, "Margin")
        )
        if self.pool != "auto":
            given = [self.pool] if isinstance(self.pool, str) else self.pool or ()
            names = tuple(dict.fromkeys(_known("pool", name, possible) for name in given))
            self._normalise(pool=names or None)

    def parameters(self, domain: Domain) -> list[Parameter]:
        terms, priors, found = self._terms(domain), self.priors or {}, []
        for each in self._own:
            name, beta = each.name, each.name + BETA
            found.append(
                replace(each, name=PREFIX + name, per="site", prior=priors.get(name, each.prior))
            )
            if labels := terms[name].labels:
                added = role_of(self._family, each) == "location"
                found.append(
                    Parameter(
                        PREFIX + beta,
                        f"coefficient of the {each.long_name}" + ("" if added else _link(each)),
                        "site",
                        {f"{PREFIX}{name}_term": labels},
                        DATA_UNITS + PER_COVARIATE if added else "1",
                        prior=priors.get(beta, "weak normal" if self.zeros and not added else None),
                    )
                )
        if self.scaling:
            long_name, units = f"log factor on the values for each unit of {self.scaling}", "1"
            found.append(
                Parameter(
                    PREFIX + SCALING,
                    long_name,
                    "site",
                    units=units + PER_COVARIATE,
                    prior=priors.get(SCALING),
                )
            )
        pool = self._pooled(domain, found)
        for of_zeros in (False, True):
            step = [
                each
                for each in found
                if each.name.startswith(PREFIX + ZERO) == of_zeros and each.kind == "estimate"
            ]
            if any(each.name in pool for each in step):
                found += [replace(each, name=each.name + UNPOOLED, kind="interim") for each in step]
        found.append(
            Parameter(
                CONSTANT,
                "value of a site that never varies",
                "site",
                units=DATA_UNITS,
                kind="interim",
            )
        )
        if used := _drivers(terms):
            long_name = "value of each covariate at which the parameters are given"
            found.append(Parameter(CENTRE, long_name, dims={"margin_driver": used}, kind="fixed"))
        return found + (amounts.parameters if (amounts := self._amounts(domain)) else [])

    def steps(self, domain: Domain) -> list[Step]:
        steps = self._fitting(domain).steps()
        if amounts := self._amounts(domain):
            steps[-1] = steps[-1].replace(finish=[*steps[-1].finish, amounts.estimates])
        return steps

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        fitting = self._fitting(domain)
        count = sum(1 + len(fitting.terms[each.name].labels) for each in self._family.parameters)
        count += bool(self.scaling)
        if data.present.sum() < count + SPARE_VALUES:
            raise ValueError(
                f"Each site's margin has {count} parameters, so it needs at least "
                f"{count + SPARE_VALUES} values; the data have {data.present.sum()}. Use a longer "
                "record, or fewer `terms` or `harmonics`."
            )
        for name, terms in fitting.terms.items():
            design = (Terms(((),)) + terms.about(fitting.centres(times))).design(times)
            names = ["constant", *terms.labels]
            check_independent(data.rows(typical(design)), names, f"the margin's {name}")
        if idle := [name for name in domain.covariates if name not in _drivers(fitting.terms)]:
            raise ValueError(
                f"No parameter of the margin follows the covariate {idle[0]!r}. Add it to `terms`, "
                "or leave it out."
            )
        pooled = (k for k in fitting.terms if PREFIX + k in fitting.pool)
        notes = [
            n for k in pooled for n in on_baselines(f"margin: {k}", fitting.terms[k].drivers, times)
        ]
        if self._family.positive:
            notes += check_positive(data, str(self.family), self.zeros)
            if amounts := self._amounts(domain):
                amounts.check_data(data)
            return notes
        notes += check_extremes(data, self.tail) if self.family == "gev" else []
        return notes + check_zeros(data, str(self.family))

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        self._fitting(domain)

    def law(self, domain: Domain, params: xr.Dataset) -> FamilyLaw:
        space, terms, centres = domain.space, self._terms(domain), {}
        if CENTRE in params:
            centres = params[CENTRE].to_series().to_dict()
        varying = []
        for each in self._own:
            name, coefficients = PREFIX + each.name, np.zeros((0, space.size))
            if terms[each.name].labels:
                coefficients = space.flatten(params[name + BETA], f"{name}_term")
            value = space.flatten(params[name]).astype(float)
            varying.append(
                Varying(value, coefficients, terms[each.name].about(centres), each.range)
            )
        constant = space.flatten(params.get(CONSTANT, xr.DataArray(np.nan)))
        active = np.asarray(np.isfinite([each.value for each in varying]).all(axis=0))
        zero = varying.pop() if self.zeros else None
        field = amounts.field(params, active) if (amounts := self._amounts(domain)) else None
        factor = None
        if self.scaling:
            slopes = space.flatten(params[PREFIX + SCALING])[None].astype(float)
            factor = Varying(np.ones(space.size), slopes, terms[SCALING].about(centres), POSITIVE)
            active &= np.isfinite(slopes[0])
        return FamilyLaw(active, self._family, varying, zero, constant, field, factor)

    def _amounts(self, domain: Domain) -> Amounts | None:
        if not self.zeros or domain.lacks(WEIGHT):
            return None
        return Amounts(domain, None if isinstance(self.amount_weight, str) else self.amount_weight)

    @property
    def _family(self) -> Family:
        family = FAMILIES[self.family] if isinstance(self.family, str) else self.family
        return Mirrored(family) if self.tail == "lower" else family

    def _check_tail_and_scaling(self) -> None:
        if self.tail not in ("upper", "lower"):
            raise ValueError(f"`tail` must be 'upper' or 'lower'; got {self.tail!r}.")
        family = FAMILIES[self.family] if isinstance(self.family, str) else self.family
        if self.tail == "lower" and (family.positive or family.coarse):
            raise ValueError(
                f"tail='lower' needs a family of either sign, such as 'gev'; {self.family!r} is "
                "not one. For minima that cannot be negative, use 'weibull' as it is."
            )
        if not isinstance(self.scaling, str | None):
            raise TypeError(f"`scaling` must be the name of one covariate; got {self.scaling!r}.")
        if self.scaling and not any(each.units == DATA_UNITS for each in family.parameters):
            raise ValueError("`scaling` needs a family with parameters in the data's units.")
        first = self.terms.get("scale", ()) if isinstance(self.terms, Mapping) else ()
        if self.scaling and family.positive and self.scaling in np.atleast_1d(first):
            raise ValueError(
                f"The scale of this family is all that `scaling` moves, so {self.scaling!r} cannot "
                "be among its `terms` too. Leave one out."
            )

    @property
    def _own(self) -> list[Parameter]:
        """The family's parameters, and then the chance of zero."""
        if not self.zeros:
            return list(self._family.parameters)
        # As if half a value more were 0 and half were not, so that neither is ever impossible.
        weak = Prior("Beta", alpha=1.5, beta=1.5)
        return [*self._family.parameters, Parameter(ZERO, "chance of 0", range=UNIT, prior=weak)]

    def _checked_terms(self, own: list[str]) -> dict[str, tuple[str, ...]] | None:
        if self.terms is not None and not isinstance(self.terms, Mapping):
            raise TypeError("`terms` maps parameters to lists of names: {'loc': ['gmt', 'trend']}.")
        found = {}
        for name, given in (self.terms or {}).items():
            listed = (given,) if isinstance(given, str) else tuple(given)
            found[_known("terms", name, own)] = listed
            for term in listed:
                factors = _factors(term) if isinstance(term, str) else []
                if not (0 < len(factors) == len(set(factors)) <= 2):
                    raise ValueError(
                        f"A term is a name, or two names joined by ':', as in 'season:gmt'; got "
                        f"{term!r}."
                    )
                if SEASON in factors and not self.harmonics:
                    raise ValueError(f"The term {term!r} needs `harmonics`, such as harmonics=2.")
        return found or None

    def following(self, term: str, role: str, domain: Domain) -> "Margin":
        """The same, with one more term in its "location" or its "scale"."""
        name, terms = self._first_of([role, "first", "scale"]), self._term_names(domain)
        return replace(
            self, terms={**(self.terms or {}), name: [*dict.fromkeys([*terms[name], term])]}
        )

    def _first_of(self, roles: Sequence[str]) -> str:
        own = self._family.parameters
        return next(p.name for role in roles for p in own if role_of(self._family, p) == role)

    def _term_names(self, domain: Domain) -> dict[str, Sequence[str]]:
        """By parameter: the user's, or else the usual ones."""
        shapes = [p.name for p in self._family.parameters if role_of(self._family, p) == "shape"]
        usual = {
            p.name: [SEASON] if self.harmonics and p.name not in shapes else [] for p in self._own
        }
        usual[self._first_of(["location", "first", "scale"])] += [
            name for name in domain.covariates if name != self.scaling
        ]
        return {
            **usual,
            **(self.terms or {}),
            **({SCALING: [self.scaling]} if self.scaling else {}),
        }

    def _terms(self, domain: Domain) -> dict[str, Terms]:
        cycles, terms = waves(self.harmonics, self.period, domain), {}
        for name, names in self._term_names(domain).items():
            columns: list[tuple[Factor, ...]] = []
            for factors in ([n] if n in domain.covariates else _factors(n) for n in names):
                others = tuple(factor for factor in factors if factor != SEASON)
                columns += [(wave, *others) for wave in cycles] if SEASON in factors else [others]
            terms[name] = Terms(tuple(columns))
        return terms

    def _pooled(self, domain: Domain, declared: Sequence[Parameter]) -> list[str]:
        shapes = [p.name for p in self._family.parameters if role_of(self._family, p) == "shape"]
        names = [PREFIX + name for name in (shapes if self.pool == "auto" else self.pool or ())]
        return [name for name in names if name in by_name(declared) and domain.space.size > 1]

    def _fitting(self, domain: Domain) -> MarginFitting:
        check_room(self.harmonics, self.period, domain)
        terms, declared = self._terms(domain), self.parameters(domain)
        for name in _drivers(terms):
            if name not in (TREND, *domain.covariates):
                raise ValueError(
                    f"The term {name!r} is not '{SEASON}', '{TREND}' or a covariate; those are "
                    f"{list(domain.covariates)}. Pass covariates={{{name!r}: ...}}."
                )
        if taken := {SEASON, TREND} & set(domain.covariates):
            raise ValueError(f"The name {taken.pop()!r} is that of a term. Rename the covariate.")
        named = [*(self.priors or ()), *(() if self.pool == "auto" else self.pool or ())]
        if absent := [name for name in named if PREFIX + name not in by_name(declared)]:
            raise ValueError(f"This margin has no {absent[0]!r}, as that parameter has no terms.")
        return MarginFitting(
            domain, self._family, terms, by_name(declared), self._pooled(domain, declared)
        )


def _factors(term: str) -> list[str]:
    return [factor.strip() for factor in term.split(":")]


def _drivers(terms: Mapping[str, Terms]) -> list[str]:
    return sum(terms.values(), Terms(())).drivers


def _known(argument: str, name: str, possible: Sequence[str]) -> str:
    if (short := str(name).removeprefix(PREFIX)) not in possible:
        raise ValueError(
            f"`{argument}` names {name!r}, but this margin has: {', '.join(possible)}."
        )
    return short


def _link(parameter: Parameter) -> str:
    bounds = int(np.isfinite(parameter.range).sum())
    return ["", ", on the log scale", ", on the logit scale"][bounds]
