"""Real station records: fits, and gaps and new places against day-by-day ordinary kriging.

Usage: stations.py [fits] [kriging]
"""

import sys
import time
import warnings

import gstools
import numpy as np
from common import machine, real_data, table

import mpbayes as mp

MODEL = mp.DiagonalVARMA(mp.ARMA(p=2, harmonics=2), mp.Matern())
warnings.simplefilter("ignore", mp.FitWarning)  # one short record is flagged in each network


def network(name, file="tmax_wide.csv"):
    return mp.read(real_data() / name / file, stations=real_data() / name / "stations.csv")


def ordinary_kriging(known, wanted):
    """GSTools on each day's values, with a Matérn fitted to the variogram pooled over days."""
    positions = np.array([known.lat, known.lon])
    options = {"latlon": True, "geo_scale": gstools.KM_SCALE}
    lags, variogram = gstools.vario_estimate(
        positions, known.values, np.arange(0, 801, 40), **options
    )
    model = gstools.Matern(**options)
    model.set_arg_bounds(nu=[0.2, 3])
    model.fit_variogram(lags, variogram, nugget=True)
    predicted = np.full(known.shape, np.nan)
    for day, (values, targets) in enumerate(zip(known.values, wanted, strict=True)):
        seen = ~np.isnan(values)
        if targets.any():
            kriging = gstools.krige.Ordinary(
                model, positions[:, seen], values[seen], pseudo_inv=False
            )
            predicted[day, targets] = kriging(positions[:, targets], return_var=False)
    return predicted


def compare(truth, hidden, ours):
    """Our errors, theirs, and whether our 95% intervals cover, on the values that both give."""
    theirs = ordinary_kriging(truth.where(~hidden), hidden)
    ours = ours.reindex_like(truth)
    scored = hidden & truth.notnull().values & ours.expected.notnull().values
    errors = (ours.expected - truth).values[scored]
    covered = np.abs(errors) < 1.96 * ours.sd.values[scored]
    return np.array([errors**2, (theirs - truth.values)[scored] ** 2, covered])


def row(name, splits):
    ours, theirs, covered = np.concatenate(splits, axis=1).mean(axis=1)
    ratios, covers = zip(
        *[(np.sqrt(a / b), c) for a, b, c in (s.mean(axis=1) for s in splits)], strict=True
    )
    spans = f"{min(ratios):.2f} to {max(ratios):.2f}", f"{min(covers):.1%} to {max(covers):.1%}"
    return [name, f"{ours**0.5:.3f}", f"{theirs**0.5:.3f}", spans[0], f"{covered:.1%}", spans[1]]


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def kriging():
    noaa, values, stations = network("noaa-tmax"), [], []
    for seed in range(2):
        hidden = np.random.default_rng(seed).random(noaa.shape) < 0.1
        values.append(
            compare(noaa, hidden, MODEL.fit(noaa.where(~hidden), progressbar=False).impute())
        )
    folds = np.random.default_rng(0).permutation(noaa.shape[1]) % 10
    for out in (folds == fold for fold in range(10)):
        predicted = MODEL.fit(noaa[:, ~out], progressbar=False).predict(noaa[:, out])
        stations.append(compare(noaa, np.broadcast_to(out, noaa.shape), predicted))
    table(
        ["noaa-tmax", "RMSE, °F", "GSTools", "Ratio by split", "95% intervals cover", "By split"],
        [
            row("`impute`, 10% of values, 2 splits", values),
            row("`predict`, 10% of stations, 10 folds", stations),
        ],
    )


def fits():
    rows = []
    for name, data in {
        "irish-wind, square roots": np.sqrt(network("irish-wind", "wind_wide.csv")),
        "colorado": network("colorado"),
    }.items():
        fit, seconds = timed(lambda data=data: MODEL.fit(data, progressbar=False))
        estimates = [f"{float(fit.params[name]):.3g}" for name in ("alpha", "kappa", "nugget")]
        rows.append([name, *estimates, f"{seconds:.1f} s", f"{timed(fit.impute)[1]:.1f} s"])
    table(
        ["AR(2), two harmonics, Matérn", "alpha, 1/km", "kappa", "nugget", "Fit", "`impute`"], rows
    )


print(machine(), end="\n\n")
for study in [fits, kriging]:
    if study.__name__ in sys.argv or len(sys.argv) == 1:
        study()
