"""Where a posterior's draws can be trusted."""

from typing import Any

import matplotlib as mpl

from mpbayes.data.space import Space
from mpbayes.plots import maps
from mpbayes.plots.panels import Panels, panels, returned
from mpbayes.stepwise.sample.report import TROUBLES

_WAYS = {
    "importance": "#bcd9ec",
    "nuts": "#4a90c2",
    "laplace": "#b8dbb0",
    "prior": "#a8a8a8",
    "none": "#e6e6e6",
}


def plot_sampling(tree: Any, *, ax: Panels = None) -> Panels:
    """Map how each site's posterior was drawn, or else what is wrong with its draws.

    Parameters
    ----------
    tree
        From ``sample``.
    ax
        Axes to draw on: one for each step.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them.

    Examples
    --------
    >>> mp.plot_sampling(result.sample(100, seed=1, propagate=False)).get_title()
    'trend'
    """
    if not hasattr(tree, "diagnostics"):
        raise TypeError("plot_sampling takes what sample() returns, as in fit.sample().")
    report = tree["diagnostics"]
    steps = [str(name).removesuffix("_way") for name in report.coords if str(name).endswith("_way")]
    warm = mpl.colormaps["plasma_r"].resampled(len(TROUBLES) + 1)
    key = _WAYS | {name: warm(k + 1) for k, name in enumerate(TROUBLES)}
    axes = panels(ax, len(steps), (5.2, 3.2), columns=2)
    for panel, step in zip(axes, steps, strict=True):
        way, trouble = report[f"{step}_way"], report[f"{step}_trouble"]
        shown = trouble.where(trouble != "", way)
        shown = shown if shown.ndim else shown.expand_dims(step=[step])
        used = {name: colour for name, colour in key.items() if (shown == name).any()}
        maps.outcomes(panel, Space.of(shown, list(map(str, shown.dims))), shown, step, used)
    return returned(axes)
