"""What a fit warns of, beyond its steps' outcomes and its parts' own notes."""

from functools import partial
from itertools import combinations

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Index, fold, gathered, is_lazy
from mpbayes.data.copies import near_copies
from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.part import is_built_in
from mpbayes.parts.temporal import TemporalLaw
from mpbayes.spatial.neighbors import nearest
from mpbayes.stepwise.status import places, warn_once
from mpbayes.stepwise.steps.pooling import UNPOOLED
from mpbayes.stepwise.variables import UNIT
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.moments import reach
from mpbayes.varma.chain import Chain
from mpbayes.varma.checks import misfit, remedies
from mpbayes.varma.checks.drift import on_fine_scales
from mpbayes.varma.checks.kinds import unsuited
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.process import linear

_SAMPLED_SITES, _SAMPLED_TIMES, _FEWEST_FOR_SKEW = 100, 3000, 30
_SKEWED = 0.75
_NEAR_A_LIMIT, _FEWEST_INDEPENDENT = 0.02, 25


def before_fitting(chain: Chain, panel: Panel, times: Times) -> list[str]:
    """Lines for the warning. Data that a part cannot fit are refused."""
    notes: list[str] = []
    for role, part in chain.links.items():
        notes += part.check_data(chain.domain_of(role), panel, times) or []
    for name in chain.domain.space.names:
        notes += about(name, _on_values(chain, panel.of_variable(name)))
    return notes + _on_overlap(chain, panel)


def about(variable: str, lines: list[str]) -> list[str]:
    return [f"{variable}: {line}" if variable else line for line in lines]


def _on_overlap(chain: Chain, panel: Panel) -> list[str]:
    """Between several variables."""
    space, length = chain.domain.space, panel.present.sum()
    if not chain.declared["spatial"]:
        return []
    present = {
        name: panel.present
        if panel.survey.count[space.sites_of(name)].max() == length
        else np.asarray((~np.isnan(panel.of_variable(name).values)).any(axis=-1))
        for name in space.variables
    }
    return [
        f"{a} and {b} share {count} time steps, too few to tell their link, so it is mostly noise. "
        "Fit them apart"
        for a, b in combinations(present, 2)
        if (count := (present[a] & present[b]).sum()) < min(_FEWEST_INDEPENDENT, length / 2)
    ]


def _on_values(chain: Chain, panel: Panel) -> list[str]:
    notes = unsuited(panel)
    if chain.declared["spatial"]:
        notes += near_copies(panel) + on_fine_scales(panel, chain.seasons is not None)
    if codes := panel.codes:
        notes.append(
            f"The value {codes[0]:g} looks like a code for missing data, but was fitted as data. "
            f"If it is a code, use data.where(data != {codes[0]:.10g})"
        )
    return notes


def after_fitting(emulator: Emulator, times: Times) -> list[str]:
    notes, space, linked = [], emulator.layout.space, bool(emulator.chain.declared["spatial"])
    for name, own in emulator.by_variable.items():
        advice = partial(remedies.advice, emulator.chain, name, emulator.data("fit"), times)
        notes += about(
            name, _on_estimates(own, times.select(site=space.sites_of(name)), linked, advice)
        )
    return notes + _on_coupling(emulator) + _on_amounts(emulator) * linked


def _on_amounts(emulator: Emulator) -> list[str]:
    space = emulator.layout.space
    field = emulator.chain.margin_law(emulator.params, check=False).amounts
    names = [name for name in space.variables if field and field.active[space.sites_of(name)].any()]
    line = (
        f"{' and '.join(names)} each have a second field for their amounts, and runs do not link "
        "those. If heavy values of one go with those of the other, pass amount_weight=1"
    )
    return [line] * (len(names) > 1)


def _on_coupling(emulator: Emulator) -> list[str]:
    """Modes are stirred by the innovations, so the sites' variance rests on the spatial model."""
    chain, params = emulator.chain, emulator.params
    fitted = None if chain.has_margin.all() else chain.linear_law(params)
    if fitted is None or not fitted.system.is_coupled:
        return []
    try:
        law = linear(emulator.process.temporal, "be coupled")
    except ValueError as error:
        return [f"temporal: {error}"]
    months = (np.arange(12) * (chain.domain.steps_a_year or 12) / 12).astype(int)
    simulated, real, own = (
        np.atleast_2d(system.variance_at(months)).mean(axis=0)
        for system in (law.system, fitted.system, law.system.own)
    )
    driven, space = law.active & ~chain.has_margin & (real != own), chain.domain.space
    notes = []
    for name in space.names:
        sites = np.arange(space.size)[space.sites_of(name)][driven[space.sites_of(name)]]
        if sites.size and not 0.75 < (share := np.median(simulated[sites] / real[sites])) < 1.35:
            steady = law.steady is not None and bool(law.steady[sites].any())
            notes += about(name, [_on_driven_variance(chain, float(share), steady)])
    return notes


def _on_driven_variance(chain: Chain, share: float, steady: bool) -> str:
    """Sites that are ``steady`` are scaled to the data's variance, and their innovations too."""
    cause = f"{chain.parts.spatial!r} does not drive the modes as the data did"
    if steady:
        return (
            f"temporal: {cause}, so one-step forecasts will have about {share**-0.5:.0%} of the "
            "right sd, and the lags between variables will be off. Try Nonstationary()"
        )
    return (
        f"temporal: simulated sites will have {share:.0%} of the data's variance, as {cause}. "
        "One-step forecasts are sound; for more, try Nonstationary() or Matern()"
    )


def _on_estimates(
    emulator: Emulator, times: Times, linked: bool, advice: misfit.Advice
) -> list[str]:
    chain, params, panel = emulator.chain, emulator.params, emulator.data("fit")
    margin = chain.margin_law(params, check=False)
    law, notes = chain.temporal_law(params, margin.active, check=False), []
    shaky = panel.layout.space.unflatten(overreaching(law, panel, times) & law.active)
    if shaky.any():
        notes.append(
            f"temporal: {int(shaky.sum()):,} site(s) cover so little of the record that their mean "
            f"is unreliable outside it: {places(shaky)}"
        )
    if margin.is_identity and isinstance(law, LinearLaw):
        notes += _on_normality(law, panel, times)
    if not is_built_in(chain.parts.margin):
        notes += _on_own_margin(margin, times.select(0, slice(1)))
    if isinstance(law, LinearLaw):
        notes += misfit.misses(margin, law, panel, times, linked, advice)
    return notes + _on_limits(chain, params)


def _on_own_margin(law: MarginLaw, times: Times) -> list[str]:
    """The estimates rest on its density, and all else on its distribution function."""
    errors = []
    for score in (-1.0, 0.0, 1.0, 2.0):
        values, above = (
            law.from_normal(np.full((1, len(law.active)), score + h), times) for h in (0, 1e-4)
        )
        with np.errstate(all="ignore"):
            error = np.abs(np.log(1e-4 / (above - values)) - law.log_jacobian(values, times))
        errors += error[law.active & ~law.censored(values)].tolist()
    if not errors or np.mean(np.array(errors) < 0.02) > 0.8:
        return []
    return [
        "margin: its distribution function does not match its density, so quantiles, runs and the "
        "later stages are wrong. Give the family its own `to_normal` and `from_normal`"
    ]


def _on_limits(chain: Chain, params: xr.Dataset) -> list[str]:
    """A pooled parameter never reaches its limit, so its status would not tell."""
    notes = []
    for each in chain.declared.get("margin", ()):
        (low, high), values = each.range, params[each.name]
        if each.name + UNPOOLED in params and np.isfinite(high - low) and each.range != UNIT:
            near = abs(values - (low + high) / 2) > (0.5 - _NEAR_A_LIMIT) * (high - low)
            if near.any():
                notes.append(
                    f"margin: {each.name} is near a limit, {low:g} or {high:g}, at {places(near)}, "
                    "so the tail there is unreliable. Try another family"
                )
    return notes


def on_short_for_memory(law: TemporalLaw, counts: np.ndarray) -> None:
    """Warn where a bootstrap has too few independent values to go on."""
    if (series := law.as_linear()) is None or not law.active.any():
        return
    rho = np.abs(series.system.own.select(law.active).partial_autocorrelations()[:, :1]).sum(axis=1)
    worth = np.median(counts[law.active] * (1 - rho) / (1 + rho))
    if worth < _FEWEST_INDEPENDENT and np.median(rho) > 0.5:
        line = (
            f"the series are so persistent that each is worth about {worth:.0f} independent values"
        )
        warn_once([line], "These intervals may be too narrow, and too low in the upper tail.")


def on_pooling_of_linked_sites(emulator: Emulator) -> None:
    """Sites with the same weather are worth fewer than their number, which pooling must know."""
    pooled = any(str(name).endswith(UNPOOLED) for name in emulator.params)
    if not pooled or emulator.chain.declared["spatial"]:
        return
    for name, own in emulator.by_variable.items():
        panel, times = own.data("intervals"), own.training("intervals")[1]
        values = gathered(panel.values[:1, :_SAMPLED_TIMES], "Some of the data").astype(float)
        errors = own.process.whiten(values, times.select(0, slice(_SAMPLED_TIMES)))[0][0]
        errors = np.nan_to_num(errors[~np.isnan(errors).all(axis=1)])
        # The variance of their sum, over what it would be if they were independent.
        excess = (errors.sum(axis=1) ** 2).sum() / max((errors**2).sum(), 1e-300)
        if excess > 1.5 + 3 * np.sqrt(2 / max(len(errors), 1)):
            line = (
                f"the sites vary together, so that {excess:.0f} of them are worth one, but are "
                "pooled as if independent. Pass spatial=Matern(), or pool=None"
            )
            warn_once(about(name, [line]), "These intervals are too narrow.")


def on_constant_neighbors(panel: Panel, active: np.ndarray, new: Space) -> None:
    """Warn of new places whose nearest site never varies, as a gauge that is always dry."""
    survey, points = panel.survey, panel.layout.space.points
    constant = (survey.low == survey.high) & (survey.count > 2)
    known = np.flatnonzero((active | constant) & np.isfinite(points).all(axis=1))
    both, wanted = np.concatenate([points, new.points]), len(points) + np.arange(new.size)
    if constant.any() and (beside := constant[nearest(both, wanted, known, 1)[:, 0]]).any():
        line = f"the nearest site never varies, and is not used, at {places(new.unflatten(beside))}"
        warn_once([line], "Some predictions rest on more distant sites alone.")


def _on_normality(law: LinearLaw, panel: Panel, times: Times) -> list[str]:
    """From a sample of the sites; of lazy data, from some of the first chunk."""
    values = panel.values.blocks[0, 0, 0] if is_lazy(panel.values) else panel.values
    sites = np.flatnonzero(law.active[: values.shape[-1]])
    sites = sites[:: len(sites) // _SAMPLED_SITES + 1]
    if not sites.size:
        return []
    own = np.asarray(values[0][:_SAMPLED_TIMES, sites], dtype=float)
    count = np.count_nonzero(~np.isnan(own), axis=0)
    if (share := (own == 0).sum() / max(count.sum(), 1)) > 0.1 and (
        own < 0
    ).sum() < share * count.sum() / 3:
        return [
            f"{share:.0%} of the values are 0, which a normal model cannot give; it will simulate "
            "negative ones. Pass margin=Margin('extended_gpd', zeros=True), or 'gamma'"
        ]
    if (long := count >= _FEWEST_FOR_SKEW).any():
        some = law.uncoupled.select(sites[long]) or law
        x = some.anomalies(own[:, long], times.select(0, slice(len(own)), sites[long]))
        # A trend that the mean lacks skews the values, but not their innovations.
        errors = some.dynamics.filtered(x)
        skew = min(_skewness(x), _skewness(x if errors is None else errors[law.lags :]), key=abs)
        if abs(skew) > _SKEWED + 2.5 * np.sqrt(6 / np.median(count[long]) / min(long.sum(), 9)):
            return [
                f"The values have a skewness of about {skew:.1f}, which a normal model cannot "
                "give. Pass margin=Margin('sinh_arcsinh'); or 'gev' for maxima, or 'gamma' or "
                "'weibull' for positive values"
            ]
    return []


def _skewness(x: np.ndarray) -> float:
    """The median over the columns."""
    masked = np.ma.masked_invalid(x)
    centred = masked - masked.mean(axis=0)
    return float(
        np.ma.filled(np.ma.median((centred**3).mean(axis=0) / centred.std(axis=0) ** 3), 0)
    )


def on_impossible(by_site: np.ndarray, panel: Panel) -> None:
    """Warn of held-out values that the margin rules out."""
    space = panel.layout.space
    if by_site.any():
        line = (
            f"{by_site.sum():,} of {panel.survey.count.sum():,} values lie beyond a "
            f"bound of the fitted margin, at {places(space.unflatten(by_site > 0))}. `diagnose` "
            "maps them. Mask any codes for missing data. The family 'sinh_arcsinh' has no bound"
        )
        warn_once(
            [line], "Some values are impossible under the fit, and the score leaves them out."
        )


def overreaching(law: TemporalLaw, panel: Panel, times: Times) -> np.ndarray:
    """Marks sites whose mean, at some time they lack, has more error than their series."""
    count = panel.survey.count
    if not isinstance(law, LinearLaw) or not panel.survey.has_own_gaps:
        return count == 0
    work = partial(_reach, panel.present, panel.rows(law.typical_terms(times)))
    return np.concatenate(fold(work, panel.values, whole=[0, 1])) > 1


def _reach(present: np.ndarray, rows: np.ndarray, values: np.ndarray, index: Index) -> np.ndarray:
    return reach(~np.isnan(values)[present], rows)
