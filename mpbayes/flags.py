"""The parts of a model that the command line's flags describe."""

import argparse
from functools import partial
from typing import Any

import mpbayes as mp

SPATIAL = {
    "axial": "AxiallySymmetric",
    "matern": "Matern",
    "nonstationary": "Nonstationary",
    "unstructured": "Unstructured",
    "independent": "Independent",
}
_OF_DYNAMICS = ("phi", "phi_seasonal", "theta")


def site_models(arguments: argparse.Namespace, covariates: list[str]) -> tuple[Any, Any]:
    """The temporal model and the margin; of several variables, dicts of them."""
    from mpbayes.margins.families import FAMILIES

    families, names = dict(arguments.margin or ()), arguments.var or [""]
    if odd := set(families) - {"", *names}:
        raise ValueError(f"--margin names {min(odd)!r}, which --var does not. Add it there.")
    if arguments.zeros and not families:
        raise ValueError("--zeros is for a margin. Add one, as in --margin gamma.")
    temporal, margin = {}, {}
    for name in names:
        family = families.get(name, families.get(""))
        temporal[name] = _temporal(arguments, bool(family), bool(families))
        # Among several variables, only those with a positive family can have zeros.
        zeros = arguments.zeros and (len(names) == 1 or FAMILIES[family or "gev"].positive)
        margin[name] = family and _margin(arguments, family, covariates, zeros)
    return (temporal, margin) if len(names) > 1 else (temporal[names[0]], margin[names[0]])


def _pooled(arguments: argparse.Namespace) -> list[str]:
    return [] if arguments.pool in (None, "auto", "none") else arguments.pool.split(",")


def _temporal(arguments: argparse.Namespace, has_margin: bool, any_margin: bool) -> Any:
    seasonal = dict(arguments.seasonal or ())
    shared = {
        "p": arguments.p,
        "period": arguments.period,
        "pool": [name for name in _pooled(arguments) if name in _OF_DYNAMICS or not any_margin],
    }
    model: Any = partial(mp.ARMA, q=arguments.q, criterion=arguments.criterion)
    if (modes := arguments.modes) is not None:
        if arguments.q or not isinstance(arguments.p, int):
            raise ValueError("With --modes there is one order -p, and no -q. Drop the others.")
        model = partial(mp.CoupledAR, modes=int(modes) if modes.isdigit() else modes)
    if has_margin:
        return model(**shared, seasonal={"phi": seasonal.get("phi", 0)})
    return model(
        **shared,
        constant=not arguments.no_constant,
        trend=arguments.trend,
        harmonics=arguments.harmonics,
        variance_harmonics=arguments.variance_harmonics,
        seasonal=seasonal,
        variance_covariates=arguments.variance_covariate,
    )


def _margin(
    arguments: argparse.Namespace, family: str, covariates: list[str], zeros: bool
) -> "mp.Margin":
    """It takes over the harmonics, the trend and what the covariates do."""
    from mpbayes.margins.families import FAMILIES

    if arguments.variance_harmonics and len(arguments.var or ()) < 2:
        raise ValueError("With --margin, --harmonics moves the scale. Drop --variance-harmonics.")
    first, season = FAMILIES[family].parameters[0].name, ["season"] * bool(arguments.harmonics)
    more = ["trend"] * arguments.trend
    more += [f"season:{name}" for name, _ in arguments.seasonal or () if name != "phi"]
    terms = {first: [*season, *covariates, *more]} if more else {}
    if arguments.variance_covariate and first != "scale":
        terms["scale"] = [*season, *arguments.variance_covariate]
    named = [name for name in _pooled(arguments) if name not in _OF_DYNAMICS]
    pool = None if arguments.pool == "none" else named or "auto"
    return mp.Margin(family, terms, arguments.harmonics, arguments.period, zeros, pool)


def spatial_model(arguments: argparse.Namespace, panel: Any) -> Any:
    model = _spatial(arguments, panel)
    return mp.Seasonal(model, period=arguments.period) if arguments.seasonal_spatial else model


def _spatial(arguments: argparse.Namespace, panel: Any) -> Any:
    from mpbayes.varma.checks.choice import suited_to

    given = {name: getattr(arguments, name) for name in ("kappa", "neighbors", "coherence")}
    options = {name: value for name, value in given.items() if value is not None}
    options |= {"nugget": False} if arguments.no_nugget else {}
    name = arguments.spatial
    if name == "auto":
        if not options:
            return suited_to(panel)
        name = "axial" if "coherence" in options else "matern"
        name = "nonstationary" if panel.layout.space.variables else name
    model = getattr(mp, SPATIAL[name])
    if foreign := set(options) - set(model().settings()):
        raise ValueError(f"The {name} model has no setting {foreign.pop()!r}. Leave that flag out.")
    return model(**options)
