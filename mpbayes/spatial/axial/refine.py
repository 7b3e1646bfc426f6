"""The density of all the rings as a function of their innovations too, for the joint model."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
import scipy.fft
import xarray as xr

from mpbayes.parts.parameters import Parameter
from mpbayes.spatial.axial import spectra
from mpbayes.spatial.axial.grid import Rings
from mpbayes.stepwise.compat import Tensor, pm
from mpbayes.stepwise.variables import held


def joint_logpdf(
    rings: Rings,
    declared: Mapping[str, Parameter],
    params: xr.Dataset,
    innovations: Tensor,
    now: np.ndarray,
) -> Tensor:
    """``innovations`` is (replicate, site), and ``now`` its value at ``params``."""
    missing = np.isnan(rings.gather(now))
    live = ~missing.all(axis=(0, 2))
    if missing[:, live].any():
        raise ValueError(
            "The joint likelihood of AxiallySymmetric has a gradient only on complete rings, and "
            "these have missing values or unusable cells. Keep the stepwise fit, or use Matern()."
        )
    dims = tuple(map(str, params["xi"].dims))

    def of_rings(name: str) -> Tensor:
        start = held(params[name].where(params[name] > 0, 1))
        return declared[name].variable(start, dims=(rings.dim,))[held(rings.order[live]), None]

    def of_pairs(name: str) -> Tensor:
        values = declared[name].variable(held(params[name].fillna(0.5)), dims=dims)
        return values[rings.pair_order][held(np.flatnonzero(live)[:-1]), None] if dims else values

    if dims:
        if (np.diff(np.flatnonzero(live)) > 1).any():
            raise ValueError("A ring between others is missing. Refine with coherence='constant'.")
        pm.modelcontext(None).add_coord(rings.pair_dim, params[rings.pair_dim].values)
    alpha, kappa, xi, tau = of_rings("alpha"), of_rings("kappa"), of_pairs("xi"), of_pairs("tau")

    # The Fourier transform as a matrix, which every backend can differentiate.
    transform = held(scipy.fft.rfft(np.eye(rings.width), norm="ortho").view(float))
    cells = innovations[:, held(rings.sites[live].ravel())].reshape((-1, rings.width))
    parts = (cells @ transform).reshape((len(now), int(live.sum()), -1))
    sums = (parts**2).sum(axis=0), (parts[:, :-1] * parts[:, 1:]).sum(axis=0)
    power, cross = (both[:, ::2] + both[:, 1::2] for both in sums)

    frequency, weight = spectra.wavenumbers(rings.width)
    log_f = spectra.log_spectrum(alpha, kappa, frequency, weight, pt)
    separation = held(np.diff(rings.latitudes[live])[:, None])
    log_rho = spectra.log_coherence(xi, tau, separation, frequency, pt)
    scaled = spectra.Periodograms(power, cross, len(now)).normalised(log_f, pt)
    apart = spectra.ring_logpdf(log_f, power, len(now), weight, pt)
    return apart.sum() + spectra.coupling_logpdf(log_rho, *scaled, len(now), weight, pt).sum()
