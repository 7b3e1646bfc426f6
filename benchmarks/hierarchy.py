"""Hierarchical models: beside lme4 and glmmTMB, as they grow, and on real floods.

Usage: hierarchy.py [glmm | growth | floods | joint]
"""

import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import in_new_process, machine, real_data, scratch, table

import mpbayes as mp

FLOODS = runpy.run_path(str(Path(__file__).parent.parent / "models" / "floods.py"))
TRAITS, DRAWS = ["area", "rain", "lakes", "baseflow"], ("chain", "draw")

_IN_R = """
d <- read.csv("{0}"); d$group <- factor(d$group); suppressMessages(library({1}))
seconds <- system.time(fit <- {2}(y ~ x + (1 | group) + (0 + x | group), d, poisson))[["elapsed"]]
cat(seconds, format(as.numeric(logLik(fit)), digits = 12))
"""


def counts(y, x):
    with pm.Model() as model:
        own = pm.Normal("own", pm.Flat("mean", shape=2), pm.HalfFlat("sd", shape=2))
        pm.Poisson("observed", pt.exp(own[0] + own[1] * x), observed=y)
    return model


COUNTS = mp.Plan(mp.Step(counts, over="group", shared=["mean", "sd"], latent="own"))


def groups(count, size=40):
    rng, group = np.random.default_rng(0), np.arange(count).repeat(size)
    own, x = rng.normal([0.5, 0.3], [0.6, 0.25], (count, 2))[group], rng.normal(size=len(group))
    return pd.DataFrame(
        {"group": group, "x": x, "y": rng.poisson(np.exp(own[:, 0] + own[:, 1] * x))}
    )


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def glmm():
    """Ours is the first fit of a process, so it includes building and checking the model."""
    data = groups(5000)
    fit, ours = timed(lambda: COUNTS.fit(data))
    rows = [["mpbayes", f"{ours:.1f} s", "", f"{float(fit.loglik['counts'].sum()):.3f}"]]
    with scratch() as folder:
        data.to_csv(f"{folder}/groups.csv")
        for package, call in {"lme4": "glmer", "glmmTMB": "glmmTMB"}.items():
            code = _IN_R.format(f"{folder}/groups.csv", package, call)
            printed = subprocess.run(
                ["Rscript", "-e", code], capture_output=True, check=True
            ).stdout
            seconds, loglik = map(float, printed.split())
            rows.append([package, f"{seconds:.1f} s", f"{seconds / ours:.1f}×", f"{loglik:.3f}"])
    table(["", "Time", "Over ours", "Log-likelihood"], rows)


def growth():
    rows, first = [], None
    for count in (5000, 100_000):
        with scratch() as folder:
            peak = in_new_process(
                f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
                "import hierarchy\n"
                f"data = hierarchy.groups({count})\n"
                "seconds = hierarchy.timed(lambda: hierarchy.COUNTS.fit(data))[1]\n"
                f"open({folder!r} + '/seconds', 'w').write(str(seconds))"
            )[1]
            seconds = float(Path(folder, "seconds").read_text())
        first = first or seconds
        rows.append(
            [f"{count:,}", f"{seconds:.1f} s", f"{seconds / first:.1f}×", f"{peak:,.0f} MB"]
        )
    table(["Groups", "Time", "Ratio", "Peak of the process"], rows)


def records(first=False):
    """Gauges with 20 years or more: ten years of each, at random or the first; and the others."""
    folder = real_data() / "floods"
    data = pd.read_csv(folder / "maxima.csv").merge(pd.read_csv(folder / "gauges.csv"))
    data = data[data["flow"] > 0].dropna().drop(columns="date")
    data = data if first else data.sample(frac=1, random_state=0)
    data = data[data.groupby("gauge")["flow"].transform("size") >= 20]
    chosen = data.groupby("gauge").cumcount() < 10
    return data[chosen], data[~chosen]


def alone(flow):
    with pm.Model() as model:
        size, spread = pm.Normal("size", np.log(flow.mean()), 2), pm.Normal("spread", -1, 1)
        law = pt.exp(size), pt.exp(size + spread), pm.Normal("xi", 0.05, 0.15)
        pm.CustomDist("maxima", *law, logp=FLOODS["gev_density"], observed=flow)
    return model


def floods():
    for first in (False, True):
        print("The first ten years" if first else "Ten years at random")
        held_out(*records(first))


def held_out(seen, unseen):
    plan = FLOODS["plan"]
    fits = {"together": plan.fit(seen), "alone": mp.Plan(mp.Step(alone, over="gauge")).fit(seen)}
    print(f"{seen['gauge'].nunique()} gauges, {len(unseen):,} held-out values")
    rows, flows = [], unseen["flow"].to_numpy()
    for name, fit in fits.items():
        tree = fit.sample(seed=0)
        rows.append([name, f"{fit.score(unseen):.3f}", f"{fit.score(unseen, tree):.3f}"])
        if name == "together":
            drawn = fit.predict(unseen, tree, 1000, seed=0)
            levels = {
                "at the estimates": fit.predict(unseen, draws=1)["century"][0],
                "of the predictive draws": drawn["maxima"].quantile(0.99, "draw", method="weibull"),
            }
    table(["Gauges", "Score at the estimates", "Over the posterior"], rows)
    for name, level in levels.items():
        print(f"The 100-year level {name} is passed in {(flows > level.values).mean():.2%}")
    fold, covered = seen["gauge"].rank(method="dense") % 5, []
    for k in range(5):
        fit = plan.fit(seen[fold != k])
        new = unseen[unseen["gauge"].isin(seen["gauge"][fold == k])]
        low, high = fit.predict(new, seed=k)["maxima"].quantile([0.05, 0.95], "draw").values
        covered.append((low <= new["flow"]) & (new["flow"] <= high))
    print(f"At gauges never seen, 90% intervals cover {pd.concat(covered).mean():.1%}\n")


def joint(count=150):
    """Two chains of 500 draws each, compared with two of 4,000 by nutpie."""
    seen = records()[0]
    seen = seen[seen["gauge"].isin(np.unique(seen["gauge"])[::5][:count])]
    area, rain, lakes, baseflow = seen.groupby("gauge")[TRAITS].first().to_numpy().T
    traits = np.stack([np.log(area / 100), np.log(rain / 1000), np.log(lakes), baseflow - 0.5])
    at = pd.factorize(seen["gauge"], sort=True)[0]
    first = seen.groupby("gauge")["flow"].mean().to_numpy()
    with pm.Model() as model:
        mean = pm.Normal("level", [3, -1], 2) + (pm.Normal("slopes", 0, 5, shape=(2, 4)) @ traits).T
        start = np.column_stack([np.log(first), np.zeros(len(first))])
        own = pm.Normal("own", mean, pm.HalfNormal("tau", 0.5, shape=2), initval=start)
        law = pt.exp(own[at, 0]), pt.exp(own[at].sum(axis=1)), pm.Normal("xi", 0.05, 0.15)
        pm.CustomDist("maxima", *law, logp=FLOODS["gev_density"], observed=seen["flow"].to_numpy())
    ours, seconds = timed(lambda: FLOODS["plan"].fit(seen).sample(seed=0))
    compiled, compiling = timed(lambda: nutpie.compile_pymc_model(model, jitter_rvs=set()))
    options = {"chains": 2, "seed": 0, "progress_bar": False}
    theirs, sampling = timed(lambda: nutpie.sample(compiled, draws=500, **options))
    exact, rows = nutpie.sample(compiled, draws=4000, **options).posterior, []
    names = ["level", "slopes", "tau", "xi", "own"]
    for name, tree, spent in [
        ("mpbayes, with its fit", ours, f"{seconds:.0f} s"),
        ("nutpie", theirs, f"{compiling:.0f} s to compile, {sampling:.0f} s to draw"),
    ]:
        means, sds = (
            [
                np.concatenate([getattr(each[k], how)(DRAWS) for k in names], None)
                for each in (tree.posterior, exact)
            ]
            for how in ("mean", "std")
        )
        least = min(float(az.ess(tree, var_names=[k])[k].min()) for k in names[:-1])
        worst = np.abs(means[0] - means[1]) / sds[1], np.abs(sds[0] / sds[1] - 1)
        rows.append(
            [name, spent, f"{least:.0f}", f"{worst[0].max():.2f} sd", f"{worst[1].max():.0%}"]
        )
    table(["", "Time", "Least effective size", "Worst mean", "Worst sd"], rows)


if __name__ == "__main__":
    warnings.simplefilter("always", mp.FitWarning)
    print(machine(), end="\n\n")
    for part in sys.argv[1:] or ["glmm", "growth", "floods", "joint"]:
        globals()[part]()
