"""Users' functions composed at random, and PyMC's own answer at each of their subsets."""

import copy
import functools
import linecache
import math
import re
import warnings

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import special, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm

SITES, SIDE = 5, 4  # each site's arrays are square, so that a wrong order of dims raises nothing

# In the templates, A is an array of a site's shape, S a scalar, C a condition, V and W variables.
RULES = {
    "A": [
        "V", "V", "V", "(A + S)", "(A * A)", "(S - A)", "np.abs(A)", "np.tanh(A)", "np.log(A)",
        "np.sqrt(A)", "np.floor(A)", "np.sign(A)", "np.maximum(A, S)", "np.clip(A, 0, 5)",
        "np.where(A > S, A, S)", "np.nan_to_num(A)", "np.cumsum(A, axis=0)", "np.sort(A, 0)",
        "np.roll(A, 1, axis=-1)", "A[::-1]", "A.T.T", "A.copy()", "(A - A.mean(axis=0))",
        "(A - np.nanmedian(A, 1, keepdims=True))", "(A > S).astype(float)", "(1.0 * (A == 0))",
        "np.asarray(A)", "np.array(A)", "np.ma.masked_less(A, 0).filled(9)", "A.round(1)",
        "special.expit(A)", "stats.rankdata(A, axis=0)",
        "pd.DataFrame(A).fillna(0).to_numpy(copy=True)",
        "np.apply_along_axis(lambda row: row - S, 0, A)", "np.stack([row + S for row in V])",
        "(A if C else A)", "np.where(C, A, A)", "(A * t[:, None])", "(A % 2)", "(A // 1)",
        "V.ravel().reshape(V.shape)", "np.broadcast_arrays(A, S)[0]", "copy.deepcopy(A)",
        "np.vectorize(lambda v: max(v, 1.0))(A)", "np.piecewise(V, [V < 0], [7.0, lambda v: v])",
        "np.divide(V, W, out=np.zeros(V.shape), where=W != 0)", "np.interp(A, [0, 9], [1, 2])",
        "np.digitize(A, [0, 1, 50]) * 1.0", "np.fmin(A, np.full(V.shape, S))", "np.real(A)",
    ],
    "S": [
        "1.5", "0.0", "k", "t[1]", "A.min()", "A.max()", "np.nanmean(A)", "A.std(ddof=1)",
        "np.median(A)", "np.sum(A < 0)", "np.count_nonzero(A)", "float(np.nanmin(A) < 0)",
        "A[0, 1]", "A[0, 0].item()", "len(V[V > 1])", "V[V > 0].size", "np.nanquantile(A, 0.9)",
        "len(np.unique(A))", "V.ravel()[np.argmax(W)]", "max(S, S)", "math.floor(np.nanmax(A))",
        "np.sum(V[:k])", "int(C)", "(2 * C)", "{2: 0.5}.get(k, 3)", "np.linalg.norm(A)",
        "sum(V[0].tolist())", "round(S)", "np.ptp(t)", "V.shape[0]", "np.isnan(A).sum()",
    ],
    "C": [
        "(S > S)", "(k == 2)", "np.any(A < 0)", "(A != 0).all()", "np.isnan(A).any()", "(0 in V)",
        "isinstance(V, np.ndarray)", "(type(V) is np.ndarray)", "isinstance(V, pt.TensorVariable)",
        "np.isscalar(S)", "isinstance(S, float)", "hasattr(V, 'owner')", "(V is W)",
        "(V.dtype.kind == 'f')", "np.allclose(A, A)", "(C and C)", "(not C)",
        "np.shares_memory(V, W)", "(V.max() > 50)", "isinstance(V, (pd.Series, list))",
    ],
    "STATEMENT": [
        "V = A", "V = A", "V = A", "V += S", "V *= W > 0", "V[V < 0] = 0", "V[0] = S",
        "part = V[:2]\npart *= part > 0", "part = V.T\npart -= np.minimum(part, 0)",
        "own = np.asarray(V)\nown[own <= 0] = 1", "np.maximum(V, 0.01, out=V)",
        "np.clip(V, 0.01, 50, V)", "V.sort(axis=0)", "np.nan_to_num(V, copy=False)",
        "np.putmask(V, V > 50, 0)", "np.add.at(V, (0, 0), np.sum(W == 0))", "V.flat[0] = S",
        "own = np.zeros(V.shape)\nown += A\nV = V + own\nown[:] = 3", "t -= t.mean()",
        "own = np.ones(V.shape)\nV = V * own\nown[0] = S\nW = W + own",
        "if C:\n    STATEMENT", "if C:\n    STATEMENT\nelse:\n    STATEMENT",
        "for _ in range(k):\n    V = V + 1",
        "while np.nanmax(V[np.isfinite(V)], initial=0) > 50:\n    V = V / 10",
        "try:\n    V = V + W[W > 50].min()\nexcept ValueError:\n    STATEMENT",
        "try:\n    np.linalg.cholesky(np.diag(V.ravel()))\n"
        "except np.linalg.LinAlgError:\n    STATEMENT",
        "try:\n    with np.errstate(all='raise'):\n        V = np.log(W)\n"
        "except FloatingPointError:\n    STATEMENT",
        "with warnings.catch_warnings():\n    warnings.simplefilter('error')\n"
        "    try:\n        V = 1 / W\n    except RuntimeWarning:\n        V = V + 1",
        "try:\n    STATEMENT\nexcept Exception:\n    V = V - 1",
        "with np.errstate(divide='ignore'):\n    STATEMENT", "assert np.nanmin(V) >= 0",
        "def moved(by):\n    return V + by\nW = moved(S)",
        "later = lambda: V * S\nV = A\nW = later()",
        "V = functools.reduce(np.add, [A, A])", "V, W = W, V", "V = dispatched(V)",
        "match V:\n    case np.ndarray():\n        V = np.abs(V)",
    ],
}  # fmt: skip

UNUSUAL = {
    "negative": lambda y: np.where(np.eye(SIDE), -y, y),
    "zeros": lambda y: np.where(np.eye(SIDE), 0, y),
    "gaps": lambda y: np.where(np.eye(SIDE)[::-1], np.nan, y),
    "outlier": lambda y: np.where(y == y.max(), 300, y),
    "constant": lambda y: np.full(y.shape, 2.0),
    "dry": np.zeros_like,
    "tiny": lambda y: 1e-9 * y,
}


@functools.singledispatch
def dispatched(values):
    return values


@dispatched.register
def _(values: np.ndarray):
    return np.abs(values)


def expanded(symbol, rng, depth=0):
    if symbol in "VW":
        return str(rng.choice(["y", "x"]))
    options = RULES[symbol]
    template = str(rng.choice(options[:3] if depth > 2 else options))
    names = dict(zip("VW", rng.choice(["y", "x"], 2), strict=True))

    def filled(match):
        if match[2] in names:
            return match[1] + names[match[2]]
        text = expanded(match[2], rng, depth + 1)
        return match[1] + text.replace("\n", "\n" + match[1])

    return re.sub(r"( *)(?<![\w.])(A|S|C|V|W|STATEMENT)\b", filled, template)


def generated(seed):
    """The source of a function that gives a site's offsets and values, and the function."""
    rng = np.random.default_rng(seed)
    lines = [expanded("STATEMENT", rng) for _ in range(rng.integers(1, 4))]
    body = "\n".join([*lines, "return x, y"]).replace("\n", "\n    ")
    source, file = f"def derived(y, x, t, k):\n    {body}\n", f"<generated {seed}>"
    linecache.cache[file] = len(source), None, source.splitlines(True), file
    modules = {"copy": copy, "functools": functools, "math": math, "warnings": warnings, "np": np}
    names = modules | {"pd": pd, "pt": pt, "special": special, "stats": stats}
    names |= {"dispatched": dispatched, "__name__": "generated"}
    exec(compile(source, file, "exec"), names)
    return source, names["derived"]


def data_for(seed):
    """Only one site is unusual. The dims of x may be in another order."""
    rng = np.random.default_rng([seed, 1])
    y, x = rng.uniform(0.5, 4, (2, SITES, SIDE, SIDE))
    site, k, which = rng.integers(SITES), np.full(SITES, 2), (y, y, x)[rng.integers(3)]
    which[site] = UNUSUAL[rng.choice(list(UNUSUAL))](which[site])
    k[site] += rng.random() < 0.3
    dims = ("site", "time", "member")
    data = xr.Dataset({"y": (dims, y), "x": (dims, x), "k": ("site", k)})
    data["t"] = "time", np.arange(1.0, SIDE + 1)
    return data, data.assign(
        x=data.x.transpose(*(rng.permutation(dims) if seed % 4 == 0 else dims))
    )


def normal(offsets, values):
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("c") + offsets, 2, observed=values)
    return model


def by_pymc(derived, site):
    """The mode and the log density there, without the gaps. None if there is no such thing."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            offsets, values = derived(*(site[name].values.copy()[()] for name in "yxtk"))
    except Exception:
        return None
    known = ~np.isnan(offsets) & ~np.isnan(values)
    offsets, values = offsets[known], values[known]
    if not known.any() or not (np.abs([offsets, values]) < 1e6).all():
        return None if not known.any() or np.isinf([offsets, values]).any() else ...
    mode = np.mean(values - offsets)
    logp = normal(offsets, values).compile_logp(mode=Mode("py", None))
    return mode, float(logp({"c": mode}))


def compare(seed):
    """Fails unless every site has PyMC's answer, or none where PyMC has none. Gives how it ran."""
    (source, derived), (data, shuffled) = generated(seed), data_for(seed)
    expected = [by_pymc(derived, data.isel(site=k)) for k in range(SITES)]
    step = mp.Step(lambda y, x, t, k: normal(*derived(y, x, t, k)), over="site", name="step")
    try:
        fit = mp.Plan(step).fit(shuffled, warn=False, progressbar=False, workers=1)
    except Exception as error:
        if any(expected):
            raise AssertionError(f"{seed}: {error!r}\n{source}") from error
        return "refused"
    for site, answer in enumerate(expected):
        found = fit.params.c[site].item(), fit.loglik.step[site].item()
        if answer is not ...:  # so large that rounding decides
            close = np.allclose(found, answer or np.nan, 1e-6, 1e-4, equal_nan=True)
            assert close, f"{seed}, site {site}: {found}, not {answer}\n{source}{fit.warnings}"
    return fit._record.ran["step"]
