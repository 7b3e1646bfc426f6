"""One suite of checks for any part, built in or not."""

import copy
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import xarray as xr

from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw, MarginModel
from mpbayes.parts.parameters import estimated
from mpbayes.parts.part import Part
from mpbayes.parts.spatial import SpatialLaw, SpatialModel, by_law
from mpbayes.parts.temporal import TemporalLaw, TemporalModel
from mpbayes.stepwise.status import FitWarning
from mpbayes.temporal.arma.model import ARMA
from mpbayes.varma.chain import by_role
from mpbayes.varma.density import score
from mpbayes.varma.fit import Fit, emulator_of
from mpbayes.varma.loading import load
from mpbayes.varma.model import DiagonalVARMA
from mpbayes.varma.process import Process

_DRAWS, _RUNS, _MOST_SITES, _MOST_LAWS = 5000, 300, 300, 4
_NUDGE = 1e-5  # of a standard deviation, for slopes


def check_part(part: Part, data: Any, *, covariates: Any = None) -> None:
    """Fit a part to some data, and raise an AssertionError if it breaks its protocol.

    It checks that the law's maps invert each other, that its draws match its density, that the
    steps and the law agree, that a site may be empty, and that a saved fit comes back the same.

    Parameters
    ----------
    part
        A margin, a temporal or a spatial model.
    data, covariates
        As for `DiagonalVARMA.fit`. A few sites and some hundreds of times are enough.

    Examples
    --------
    >>> mp.extend.check_part(mp.Unstructured(), wind)
    """
    model, rng = _model_of(part), np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fit = model.fit(data, covariates=covariates, progressbar=False)
        _check_law(part, fit, rng)
        _check_maximum(part, fit)
        _check_recovery(fit)
        emulator = emulator_of(fit)
        if emulator.layout.space.size > 3:
            values = np.array(emulator.training("check_part")[0])
            values[..., 0] = np.nan
            holed = emulator.layout.like_data(values)
            _check_law(part, model.fit(holed, covariates=covariates, progressbar=False), rng)
    _check_saving(fit)


def _check_law(part: Part, fit: Fit[DiagonalVARMA], rng: np.random.Generator) -> None:
    emulator = emulator_of(fit)
    process, times = emulator.process, emulator.training("check_part")[1].select(0)
    _require(process.active.any(), f"no site has estimates:\n{fit.summary()}")
    if isinstance(part, MarginModel):
        _check_margin(process.margin, times, rng)
    elif isinstance(part, TemporalModel):
        _check_temporal(process.temporal, times, rng)
        _check_start(process, times, rng)
    else:
        for law, _ in by_law(process.spatial, times.ticks)[:_MOST_LAWS]:
            _check_spatial(law, process.active, rng)


def _check_maximum(part: Part, fit: Fit[DiagonalVARMA]) -> None:
    """The law must use every estimate, and not fit the data plainly better with a smaller one."""
    emulator = emulator_of(fit)
    values, times = emulator.training("check_part")
    values = np.asarray(values)
    role = next(k for k, v in by_role(_model_of(part)).items() if v is part)
    best = score(emulator.process, values, times)
    for parameter in (each for each in emulator.chain.declared[role] if each.kind == "estimate"):
        name, (low, high) = parameter.name, parameter.range
        towards = np.clip(0, low, high) if parameter.per != "pair of sites" else None
        if towards is None or np.nanmax(np.abs(fit.params[name] - towards)) < 1e-3:
            continue
        # Unevenly, as a law may depend only on the ratios of a parameter's entries.
        shares = np.resize([0.9, 0.91], fit.params[name].shape)
        smaller = fit.params.assign({name: towards + shares * (fit.params[name] - towards)})
        gain = score(emulator.chain.process(smaller, check=False), values, times) - best
        _require(gain != 0, f"the law does not use {name!r}")
        _require(not gain > 0.02, f"the law fits better with another {name!r} than its step gives")


def _model_of(part: Part) -> DiagonalVARMA:
    if isinstance(part, MarginModel):
        return DiagonalVARMA(ARMA(p=0, constant=False), margin=part)
    if isinstance(part, TemporalModel):
        return DiagonalVARMA(part)
    if isinstance(part, SpatialModel):
        return DiagonalVARMA(ARMA(p=0), part)
    raise TypeError(f"`part` must be a margin, a temporal or a spatial model; got {part!r}.")


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise AssertionError(f"The part breaks its protocol: {fault}.")


def _close(found: np.ndarray, expected: np.ndarray, tolerance: float = 1e-6) -> bool:
    return bool(np.allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True))


def _check_margin(law: MarginLaw, times: Times, rng: np.random.Generator) -> None:
    scores = rng.standard_normal((len(times.ticks), len(law.active)))
    values, above = (law.from_normal(scores + shift, times) for shift in (0, _NUDGE))
    back, censored = law.to_normal(values, times), law.censored(values)
    exact = law.active & ~censored
    _require(_close(back[exact], scores[exact]), "`to_normal` does not invert `from_normal`")
    _require(
        (back >= scores - 1e-9)[law.active & censored].all(),
        "for a censored value, `to_normal` is not the highest score that gives it",
    )
    with np.errstate(all="ignore"):
        error = np.abs(np.log(_NUDGE / (above - values)) - law.log_jacobian(values, times))
    _require(
        np.quantile(error[exact], 0.99) < 1e-2,
        "`log_jacobian` is not the log of the slope of `to_normal`",
    )
    some = slice(len(law.active) // 2, None)
    if (own := law.select(some)) is not None:
        alone = own.to_normal(values[:, some], times.select(site=some))
        _require(_close(alone, back[:, some]), "`select` gives another law")


def _check_temporal(law: TemporalLaw, times: Times, rng: np.random.Generator) -> None:
    length, active = len(times.ticks), law.active
    first, last = slice(length // 2), slice(length // 2, None)

    def noise(count: int) -> np.ndarray:
        return rng.standard_normal((count, len(active))) * active

    def advanced(state: np.ndarray, span: slice) -> tuple[np.ndarray, np.ndarray]:
        return law.advance(copy.deepcopy(state), driving[span].copy(), times.select(time=span))

    start, driving = law.initial_state(noise, int(times.ticks[0])), noise(length)
    values, _ = advanced(start, slice(None))
    _require(np.isfinite(values[:, active]).all(), "`advance` gives NaN at an active site")
    _require(
        _close(advanced(advanced(start, first)[1], last)[0], values[last]),
        "`advance` does not go on from the state that it returns",
    )
    # The start is not known to `whiten`, so the first innovations may differ.
    errors, sd = law.whiten(values.copy(), times)
    misses = np.sqrt(((errors - driving)[last][:, active] ** 2).mean(axis=0))
    _require(np.quantile(misses, 0.75) < 0.02, "`whiten` does not invert `advance`")

    middle, nudged, gapped = length // 2, values.copy(), values.copy()
    sd = np.broadcast_to(sd, values.shape)
    nudged[middle] += _NUDGE * sd[middle]
    moved = (law.whiten(nudged, times)[0] - errors)[:, active] / _NUDGE
    _require(not (np.abs(moved[:middle]) > 1e-3).any(), "`whiten` looks at later values")
    _require(
        _close(moved[middle], np.ones(active.sum()), 1e-2),
        "the sd of `whiten` is not the slope of a value in its innovation",
    )
    gapped[middle] = np.nan
    after = law.whiten(gapped, times)[0][:, active]
    _require(np.isnan(after[middle]).all(), "`whiten` is not NaN at a gap")
    _require(np.isfinite(after[-1]).all(), "`whiten` never recovers from a gap")
    _require(
        _close(law.innovations(values.copy(), times)[last][:, active], errors[last][:, active]),
        "`innovations` differs from `whiten`",
    )
    some = slice(len(active) // 2, None)
    if (own := law.select(some)) is not None:
        alone = own.whiten(values[:, some].copy(), times.select(site=some))[0]
        _require(_close(alone, errors[:, some]), "`select` gives another law")


def _check_start(process: Process, times: Times, rng: np.random.Generator) -> None:
    """A run's first value should be like the same time's in a run that began long before."""
    earlier = times.before(100)
    now, runs = earlier.select(time=slice(-1, None)), np.empty((2, _RUNS, 100, len(process.active)))
    for fresh, old in zip(*runs, strict=True):
        process.run(rng, now, fresh[-1:])
        process.run(rng, earlier, old)
    anomalies = (runs[:, :, -1] - process.temporal.mean(now))[..., process.active]
    fresh, old = scipy.stats.iqr(anomalies, axis=1)
    _require(
        abs(np.median(np.log(fresh / old + 1e-9))) < 0.06 + 0.4 / np.sqrt(len(old)),
        "runs do not start from the stationary law; see `initial_state` and `burn_in`",
    )
    offset = anomalies[1].mean(axis=0) / anomalies[1].std(axis=0)
    _require(np.median(np.abs(offset)) < 0.25, "runs do not vary about `mean`")


def _check_spatial(law: SpatialLaw, active: np.ndarray, rng: np.random.Generator) -> None:
    sites = np.flatnonzero(active & law.has_density)[:_MOST_SITES]
    matrix, fields = law.correlation(sites), law.draw(rng, _DRAWS)
    _require(fields.shape == (_DRAWS, len(active)), "`draw` does not give (count, site)")
    _require(_close(matrix.diagonal(), np.ones(len(sites)), 1e-3), "the variances are not 1")
    _require(
        np.abs(fields[:, sites].T @ fields[:, sites] / _DRAWS - matrix).max() < 7 / _DRAWS**0.5,
        "the draws do not have the `correlation`",
    )
    for kept in (np.arange(len(sites)), np.arange(0, len(sites), 2)):
        values = np.full((50, len(active)), np.nan)
        values[:, sites[kept]] = fields[:50, sites[kept]]
        dense = scipy.stats.multivariate_normal(cov=matrix[np.ix_(kept, kept)], allow_singular=True)
        _require(
            abs(law.logpdf(values) - dense.logpdf(values[:, sites[kept]]).sum()) < 0.5 * len(kept),
            "`logpdf` is not the normal density of the `correlation`, summed, with NaN left out",
        )
    related = law.related(sites[:2], sites, 3)
    _require(np.isin(related, sites).all(), "`related` names sites that it was not offered")


def _check_recovery(fit: Fit[DiagonalVARMA]) -> None:
    """On new draws, a fit to the law's own draws should score nearly as well as the law."""
    emulator = emulator_of(fit)
    covariates, count = emulator.covariates or None, len(emulator.data("check_part").values)
    first, second = (fit.simulate(count, seed=seed) for seed in (1, 2))
    again = fit.model.fit(first, covariates=covariates, progressbar=False)
    size = sum(int(fit.params[name].count()) for name in estimated(emulator.chain.parameters))
    loss = fit.score(second) - again.score(second)
    _require(
        loss < 0.002 + (2 * size + 20) / int(second.count()),
        f"the steps' models are not those of the law: fitted to its draws, they lose {loss:.3g} "
        "a value",
    )


def _check_saving(fit: Fit[DiagonalVARMA]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
        loaded = load(Path(folder) / "fit.nc")
    before, after = (xr.Dataset({"run": each.simulate(seed=0)}) for each in (fit, loaded))
    _require(
        before.equals(after) and repr(loaded.model) == repr(fit.model),
        "it comes back from a file as another model; see `settings`",
    )
