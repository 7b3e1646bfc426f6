"""Starting values of ARMA coefficients, from autocorrelations. The first axis is the site.

With both AR and MA terms the likelihood has a local maximum wherever a root of one polynomial
can nearly cancel a root of the other: such a pair models a narrow peak or dip in the spectrum.
So besides the moment estimate, the search starts from smaller models with such a pair added.
"""

import numpy as np

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.temporal.kernels.stationary import from_partial, shrunk_to_stationary
from mpbayes.temporal.kernels.sufficient import near_mode
from mpbayes.temporal.moments import partial_autocorrelations

# The moduli of the inverse AR and MA roots of a pair that makes a dip.
_AR_ROOT, _MA_ROOT = 0.85, 0.95
_ANGLES = np.pi * np.array([1, 3, 5, 7, 9, 11]) / 12
_SITES_A_BLOCK = 8000
_HOPELESS = 12.0  # log-likelihood by which a smaller model trails, beyond a pair's power to mend


def lags_needed(p: int, q: int, length: int) -> int:
    """The order of the long autoregression that stands in for an ARMA."""
    return max(p + q + 1, min(int(np.log(length) ** 1.5), length // 4)) if q else p


def starts(rho: np.ndarray, count: np.ndarray, p: int, q: int) -> tuple[np.ndarray, ...]:
    """φ and θ as (start, site, lag), and the innovations' share of the variance, NaN if unused."""
    rho = np.nan_to_num(rho)
    rho[:, 0] = 1
    phi, theta, share = _moment_estimate(rho, p, q)
    found = [(phi, theta, share)]
    if p and q and p + q > 2:  # the moment estimate is less sure, so add each half alone
        pure_ar, pure_ma = _moment_estimate(rho, p, 0), _moment_estimate(rho, 0, q)
        found += [(pure_ar[0], 0 * theta, pure_ar[2]), (0 * phi, pure_ma[1], pure_ma[2])]
    for degree, angles in [(1, np.array([0, np.pi])), (2, _ANGLES)][: min(p, q)]:
        smaller_phi, smaller_theta, smaller_share = _moment_estimate(rho, p - degree, q - degree)
        promising = count / 2 * np.log(smaller_share / share) < _HOPELESS
        for angle in angles:
            ar, ma = (_factor(root, angle, degree) for root in (_AR_ROOT, _MA_ROOT))
            paired = -_times(-smaller_phi, ar), _times(smaller_theta, ma)
            found.append((*paired, np.where(promising, smaller_share, np.nan)))
    return tuple(np.stack(part) for part in zip(*found, strict=True))


def closer(
    sigma: np.ndarray,
    phi: np.ndarray,
    products: np.ndarray,
    term_products: np.ndarray,
    triangle: np.ndarray,
    sizes: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The mean's shift (term, site), σ and φ of `near_mode`; no change where that finds none."""

    def work(at: slice) -> tuple[np.ndarray, ...]:
        return near_mode(np.ascontiguousarray(phi[at].T), products[..., at], term_products, *sizes)

    parts = map_blocks(work, slices(len(phi), _SITES_A_BLOCK))
    offset, new_sigma, new_phi = (np.hstack(part) for part in zip(*parts, strict=True))
    found = new_sigma > 0
    shift = np.linalg.inv(triangle) @ np.where(found, offset, 0)
    return shift, np.where(found, new_sigma, sigma), np.where(found, new_phi, phi.T).T


def _moment_estimate(rho: np.ndarray, p: int, q: int) -> tuple[np.ndarray, ...]:
    """Yule–Walker; with MA terms, Hannan–Rissanen on the moments of a long autoregression."""
    order = rho.shape[1] - 1 if q else p
    partial = partial_autocorrelations(rho, order)
    phi, share = from_partial(partial), (1 - partial**2).prod(axis=1)
    if not q:
        return phi, np.zeros((len(rho), 0)), share
    psi = np.ones((len(rho), q + 1))
    for j in range(1, q + 1):
        psi[:, j] = np.einsum("sk,sk->s", phi[:, :j], psi[:, j - 1 :: -1])

    # Regress the series on its own lags and on the lags of the long model's innovations.
    ar, ma = np.arange(1, p + 1), np.arange(1, q + 1)
    apart = ma - ar[:, None]
    mixed = share[:, None, None] * psi[:, np.maximum(apart, 0)] * (apart >= 0)
    moments = np.block(
        [[rho[:, abs(ar - ar[:, None])], mixed], [mixed.mT, share[:, None, None] * np.eye(q)]]
    )
    moments += 0.01 * share[:, None, None] * np.eye(p + q)  # the lags are collinear in white noise
    side = np.concatenate([rho[:, ar], share[:, None] * psi[:, ma]], axis=1)
    weights = np.linalg.solve(moments, side[..., None])[..., 0]
    left = np.clip(1 - np.einsum("sk,sk->s", weights, side), share, 1)
    return _inside(weights[:, :p]), -_inside(-weights[:, p:]), left


def _inside(phi: np.ndarray) -> np.ndarray:
    """Coefficients with their roots drawn in until they are safely stationary."""
    return shrunk_to_stationary(phi, 0.98, 0.95)


def _factor(root: float, angle: float, degree: int) -> np.ndarray:
    """The polynomial with one real inverse root, or with a conjugate pair."""
    return np.array([1, -degree * root * np.cos(angle), root**2][: degree + 1])


def _times(tail: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The product of (1, *tail) and a polynomial, without its leading 1."""
    polynomial = np.concatenate([np.ones((len(tail), 1)), tail], axis=1)
    product = np.zeros((len(tail), tail.shape[1] + len(factor)))
    for power, weight in enumerate(factor):
        product[:, power : power + polynomial.shape[1]] += weight * polynomial
    return product[:, 1:]
