"""The Matérn on many sites: how close Vecchia's approximation comes, and what it costs."""

from common import in_new_process, machine, scattered, scratch, table

import mpbayes as mp

NAMES = ["alpha", "kappa", "nugget"]

print(machine(), end="\n\n")
rows = []
small = scattered(1500, mp.Matern(neighbors=None))
exact, near = (
    mp.DiagonalVARMA(spatial=mp.Matern(neighbors=n)).fit(small).params for n in (None, 30)
)
gaps = ", ".join(f"{name} {float(near[name] / exact[name] - 1):+.2%}" for name in NAMES)
rows.append(["Vecchia against exact estimates, 1,500 sites", gaps])

with scratch() as folder:
    scattered(50_000, mp.Matern()).to_netcdf(f"{folder}/data.nc")
    code = (
        "import mpbayes as mp\n"
        f"fit = mp.DiagonalVARMA(spatial=mp.Matern()).fit(mp.read({folder!r} + '/data.nc'))\n"
        "assert fit.status.spatial == 'converged'"
    )
    seconds, peak = in_new_process(code)
rows.append(["Matérn, 50,000 sites × 100 steps, start to end", f"{seconds:.0f} s, {peak:,.0f} MB"])
table(["Work", "Result"], rows)
