"""The joint density of values under a `Process`. They are (member, time, site), with NaN at gaps.

Where each value gives one innovation, it is the spatial law's density of those. A value after a
gap mixes several, and a censored one only bounds its own. Those are conditioned on earlier values.
"""

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.parts.spatial import by_law
from mpbayes.stepwise.status import warn_once
from mpbayes.varma import whitening
from mpbayes.varma.censoring import density as sequential
from mpbayes.varma.censoring.latent import AT_MOST, Latent
from mpbayes.varma.prediction.smoother import Smoother
from mpbayes.varma.process import Process

NOTHING_TO_SCORE = (
    "There is nothing to score: the data need values at fitted sites, after each member's first p "
    "steps."
)

# Sites × states², for each step of the exact filter; or for all steps, which take some seconds.
_MOST_WORK_A_STEP, _MOST_WORK = 2e7, 3e10
_MANY_MIXED = 0.15  # of the values, beyond which conditioning on a few sites loses much
_ONE_INNOVATION = 1 + 1e-6  # the sd of an error that holds no other, over that of an innovation


def scorable(process: Process, values: np.ndarray, times: Times) -> np.ndarray:
    """Marks the values that have a density, given each member's first few."""
    return _scorable(process, values, times, process.whiten(values, times)[0])


def score(
    process: Process, values: np.ndarray, times: Times, among: np.ndarray | bool = True
) -> float:
    """The mean log density of the `scorable` values, or of those ``among`` some."""
    total, count = log_density(process, values, times, among)
    if not count:
        raise ValueError(NOTHING_TO_SCORE)
    return total / count


def log_density(
    process: Process, values: np.ndarray, times: Times, among: np.ndarray | bool = True
) -> tuple[float, int]:
    """That of the same values together, and their number."""
    innovations, log_slopes = process.whiten(values, times)
    scored = _scorable(process, values, times, innovations) & among
    mixed = scored & (process.margin.censors or _after_gaps(process, values, times))
    total, direct = 0.0, scored & ~mixed
    if mixed.any():
        # What is left out at a time that is scored must not be conditioned on either.
        given = np.where(scored | ~scored.any(axis=-1, keepdims=True), values, np.nan)
        if not process.margin.censors and _can_be_exact(
            process, values, mixed.sum() / scored.sum()
        ):
            return float(_exact(process, given, times)[scored].sum()), int(scored.sum())
        total += conditional(process, given, times, mixed)[mixed].sum()
    if (used := direct.any(axis=-1)).any():
        rows, ticks = np.where(direct, innovations, np.nan)[used], times.ticks[np.nonzero(used)[1]]
        total += sum(law.logpdf(rows[at]) for law, at in by_law(process.spatial, ticks))
    return float(total + log_slopes[direct].sum()), int(scored.sum())


def conditional(
    process: Process, values: np.ndarray, times: Times, wanted: np.ndarray
) -> np.ndarray:
    """The log density of each ``wanted`` value given others; of a censored one, its probability.

    The others are earlier ones of its own and of related sites, and at its time, those not wanted.
    """
    process.linear("score data with zeros")
    if process.margin.censors:
        values = np.where(process.impossible(values, times), np.nan, values)
    latent = sequential.latent_of(process, values, times)
    terms = sequential.log_densities(process, latent, wanted, times.ticks)
    slopes = _log_slopes(process, values, times, scaled=latent.sides == 0)
    slopes += latent.mixtures.log_slopes if latent.mixtures else 0
    return terms + np.where(latent.sides == AT_MOST, 0, slopes)


def _can_be_exact(process: Process, values: np.ndarray, mixed: float) -> bool:
    """If not, it warns where the share of values that are ``mixed`` makes that matter."""
    sizes = process.linear("score").system.own.sizes[process.active]
    work = len(sizes) * float(sizes.sum()) ** 2
    if work <= max(_MOST_WORK_A_STEP, _MOST_WORK / values[..., 0].size):
        return True
    if mixed > _MANY_MIXED:
        warn_once(
            ["To compare models, score fewer sites, or a period with fewer gaps"],
            "With so many sites and gaps the score is approximate, and may be well too low.",
        )
    return False


def _exact(process: Process, values: np.ndarray, times: Times) -> np.ndarray:
    """Each value's log density given all before it, by the Kalman filter of all sites together."""
    sites = np.flatnonzero(process.active & process.spatial.has_density)
    own, x = process.linear("score").system.own, Latent.of(process, values, times).x
    smoother, terms = Smoother.of(own, process.spatial, sites, times.ticks), np.zeros(x.shape)
    for member, series in zip(terms, x[..., sites], strict=True):
        member[:, sites] = smoother.log_densities(series)
    return terms + _log_slopes(process, values, times)


def _log_slopes(
    process: Process, values: np.ndarray, times: Times, scaled: np.ndarray | bool = True
) -> np.ndarray:
    """Of the normal scores in the values; or of the anomalies, where they are ``scaled``."""
    slopes, scaled = np.empty(values.shape), np.broadcast_to(scaled, values.shape)
    for member, when in enumerate(map(times.select, range(len(values)))):
        with np.errstate(divide="ignore"):
            log_scale = np.where(scaled[member], np.log(process.temporal.scale(when)), 0)
        slopes[member] = process.margin.log_jacobian(values[member], when) - log_scale
    return slopes


def _scorable(
    process: Process, values: np.ndarray, times: Times, innovations: np.ndarray
) -> np.ndarray:
    later = whitening.after_lags(process.temporal, whitening.presence(values))[..., None]
    usable = later & process.spatial.has_density & ~np.isnan(innovations)
    return usable & ~process.impossible(values, times) if process.margin.censors else usable


def _after_gaps(process: Process, values: np.ndarray, times: Times) -> np.ndarray | bool:
    """Marks the values whose prediction errors mix innovations that other sites tell of."""
    scores = whitening.scores(process.margin, values, times)
    seen = ~np.isnan(scores[..., process.active])
    begun = np.maximum.accumulate(seen.any(axis=-1), axis=1)[:, :-1, None]
    if not process.spatial.links_sites or not (begun & seen[:, 1:] & ~seen[:, :-1]).any():
        return False
    if process.temporal.as_linear() is None or not process.spatial.is_gaussian:
        warn_once(
            ["To compare such models, score a period without gaps"],
            "With a law that is not linear and normal, the score just after a gap is too low.",
        )
        return False
    sd = whitening.whitened(process.temporal, scores, times)[1]
    usual = [process.temporal.scale(times.select(member)) for member in range(len(values))]
    return np.array([own > _ONE_INNOVATION * scale for own, scale in zip(sd, usual, strict=True)])
