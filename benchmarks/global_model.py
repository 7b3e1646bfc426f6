"""The paper's three stages at the paper's size, beside a statsmodels loop."""

from common import best_time, in_new_process, machine, scratch, statsmodels_loop, table

from mpbayes.demo import MODEL, true_parameters

data = MODEL.simulate(true_parameters(192, 288), time=95, seed=1)[0].rename("tas")
ours = best_time(lambda: MODEL.fit(data, progressbar=False))
theirs = statsmodels_loop(data, (2, 0, 0))

with scratch() as folder:
    data.to_netcdf(f"{folder}/tas.nc")
    code = (
        "import mpbayes as mp\n"
        "model = mp.DiagonalVARMA(mp.ARMA(p=2, trend=True), mp.AxiallySymmetric())\n"
        f"model.fit(mp.read({folder!r} + '/tas.nc')).save({folder!r} + '/fit.nc')"
    )
    first, first_peak, notice = in_new_process(code, cache=f"{folder}/cache")
    second, peak, _ = in_new_process(code, cache=f"{folder}/cache")

print(machine(), end="\n\n")
table(
    ["95 × 192 × 288, AR(2) with trend", "Result"],
    [
        ["All three stages, once compiled", f"{ours:.2f} s"],
        ["statsmodels, temporal stage alone", f"{theirs:,.0f} s"],
        ["Ratio", f"{theirs / ours:,.0f}×"],
        ["First process, empty cache: read, fit, save", f"{first:.1f} s, {first_peak:.0f} MB"],
        ["Second process", f"{second:.1f} s, {peak:.0f} MB"],
    ],
)
print("The first process said:", notice)
