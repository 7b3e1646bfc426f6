"""`pooled`: one step as three, with some of its parameters smoothed over space in between."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import unlabelled
from mpbayes.compute.memo import Memo
from mpbayes.compute.snapshot import HoldsUserCode
from mpbayes.data.space import Space
from mpbayes.stepwise.compat import Model, pm
from mpbayes.stepwise.prior import Prior, as_arrays, checked_priors
from mpbayes.stepwise.run.workspace import ALL_LABELS, arguments, is_grouping
from mpbayes.stepwise.step import (
    Frozen,
    Function,
    Step,
    argument_names,
    candidates,
    derived_key,
    is_open,
)
from mpbayes.stepwise.steps.adjacency import averaging
from mpbayes.stepwise.steps.influence import errors_of
from mpbayes.stepwise.steps.renaming import Renaming
from mpbayes.stepwise.steps.smoothing import Smoother
from mpbayes.stepwise.steps.variants import Taking, conditioned
from mpbayes.stepwise.variables import free_variable

UNPOOLED = "_unpooled"

Arrays = dict[str, xr.DataArray]


def pooled(
    step: Step,
    names: str | Sequence[str],
    *,
    cluster: str = "time",
    positions: Sequence[str] = (),
    priors: Mapping[str, Prior] | None = None,
    loss: Function | None = None,
) -> list[Step]:
    """A step for each site, with some parameters pooled over space: three steps for a `Plan`.

    The first fits each site alone, and its estimates' names end in ``_unpooled``. The second
    smooths those of ``names``, by the amount that best predicts held-out blocks of time. The third
    refits the other parameters. Errors and intervals include all three.

    Parameters
    ----------
    step
        One that is repeated over the sites.
    names
        Free variables of the step's model that a site's own record says little about.
    cluster
        The dim along which each site's data repeat.
    positions
        The variables or columns that place a site, such as ``["lat", "lon"]``, unless they are
        coordinates of the step's dims. Sites without positions are drawn towards their mean.
    priors
        On the pooled values, weighed against the error that is left. A prior in the model itself
        moves every site's own estimate alike, so pooling does not wear it away.
    loss
        To choose the amount by something other than the parameters' own squared errors. From whole
        DataArrays it makes a dict, by name, of functions. Each is given (site, entry, block)
        estimates without each of some equal blocks of time, and returns the negative log
        likelihood of those blocks.

    Returns
    -------
    list of Step
        The three, in order.

    Examples
    --------
    >>> smooth = mp.Plan(mp.pooled(step, "slope")).fit({"y": counts})
    >>> sorted(smooth.params)
    ['level', 'level_unpooled', 'slope', 'slope_unpooled']
    """
    if is_open(step):
        raise ValueError(f"To be pooled, step {step.name!r} must list its `estimates`.")
    if step.shared:
        raise ValueError(
            f"Step {step.name!r} has `shared`, which pools its subsets already. Take that out, or "
            "fit it without `pooled`."
        )
    chosen = (names,) if isinstance(names, str) else tuple(names)
    own = [name for name in step.estimates if name not in step.choose]
    if not chosen or not set(chosen) <= set(own) - set(step.latent):
        raise ValueError(f"`names` must be some of the estimates of {step!r}; got {names!r}.")
    if not step.over or len(candidates(step)) > 1:
        raise ValueError(
            f"Step {step.name!r} cannot be pooled: it must be repeated `over` sites, and have the "
            "same settings at all of them, with nothing to `choose` between."
        )
    alone = _alone(step, {name: name + UNPOOLED for name in own})
    priors = checked_priors(priors, chosen, "pooling") or {}
    pool = _Pool(alone, chosen, cluster, tuple(positions), priors, loss)
    rest = [name for name in own if name not in chosen]
    alone = alone.replace(finish=pool.begin)
    return [alone, pool.step(step.name), *([_refit(step, chosen, rest)] if rest else [])]


def _alone(step: Step, new: Mapping[str, str]) -> Step:
    """With its one candidate's settings filled in, and its estimates under new names."""
    (settings,) = candidates(step)

    def settled(function: Function | None) -> Function | None:
        if function is None:
            return None
        names = argument_names(step, function)
        given = partial(function, **{k: v for k, v in settings.items() if k in names})
        return Taking(given, tuple(name for name in names if name not in settings))

    plain = step.replace(
        model=settled(step.model),
        shortcut=settled(step.shortcut),
        start=settled(step.start),
        estimates=list(new),
        choose=None,
        finish=(),
        key=derived_key(step, repr(settings)),
    )
    # The functions that it shares with the other two steps must stay the same, to run once.
    shared = {"prepare": step.prepare, "masked": step.masked, "criterion": step.criterion}
    return Renaming(new).step(plain).replace(name=step.name + UNPOOLED, **shared)


def _refit(step: Step, chosen: tuple[str, ...], rest: list[str]) -> Step:
    def variant(function: Function | None, change: Function) -> Function | None:
        if function is None:
            return None
        return Taking(partial(change, function, chosen), (*argument_names(step, function), *chosen))

    return step.replace(
        model=variant(step.model, _held_model),
        shortcut=variant(step.shortcut, _held_model),
        start=variant(step.start, _other_starts),
        estimates=rest,
        needs=[*step.needs, *chosen],
        key=derived_key(step, chosen),
    )


def _held_model(function: Function, chosen: tuple[str, ...], /, **arguments: Any) -> Model:
    values = {name: arguments.pop(name) for name in chosen}
    return conditioned(function(**arguments), values)


def _other_starts(function: Function, chosen: tuple[str, ...], /, **arguments: Any) -> Arrays:
    starts = function(**{name: each for name, each in arguments.items() if name not in chosen})
    return {name: start for name, start in starts.items() if name not in chosen}


@dataclass(eq=False)
class _Pool(HoldsUserCode):
    alone: Step
    names: tuple[str, ...]
    cluster: str
    positions: tuple[str, ...]
    priors: Mapping[str, Prior]
    loss: Function | None
    # A posterior draw of the first step moves its estimates, but not how they are to be smoothed.
    _smoothers: Memo[dict[str, Smoother]] = field(default_factory=Memo, compare=False)

    def begin(self) -> Arrays:
        """Finishes the first step, which only a new fit does. Its model may have been edited."""
        self._smoothers = Memo()
        return {}

    def step(self, name: str) -> Step:
        alone, smoothed = self.alone, tuple(f"{name}_smoothed" for name in self.names)
        inputs = *argument_names(alone, alone.model), *alone.estimates, *self.positions
        inputs += tuple(argument_names(alone, self.loss)) if self.loss else ()
        return Step(
            Taking(
                self.model,
                (*smoothed, *(name + end for name in self.names for end in ("_bias", "_error"))),
            ),
            name=f"{name}_pooling",
            estimates=self.names,
            over=alone.over,
            needs=[*alone.needs, *alone.estimates],
            prepare=[
                *alone.prepare,
                Taking(self.smoothed, tuple(dict.fromkeys(inputs)), alone.over),
            ],
            start=Taking(self.start, smoothed),
            masked=alone.masked,
            finish=Taking(self.labelled, (*self.names, *smoothed)),
            approximate=True,
            key=Frozen((__name__, self.names, repr(self.priors))),
        )

    def model(self, **given: Any) -> Model:
        """A site's parameter is its smoothed estimate, give or take the bias of smoothing."""
        with pm.Model() as model:
            for name in self.names:
                smoothed, bias = given[f"{name}_smoothed"], given[f"{name}_bias"]
                shape = tuple(smoothed.shape[axis] for axis in range(smoothed.ndim))
                value = free_variable(name, None, smoothed, scale=bias, shape=shape)
                pm.Normal(f"{name}_smoothed", value, bias, observed=smoothed)
                if prior := self.priors.get(name):
                    law = getattr(pm, prior.distribution).dist(**as_arrays(prior))
                    weight = (given[f"{name}_error"] / bias) ** 2
                    pm.Potential(f"{name}_prior", weight * pm.logp(law, value))
        return model

    def start(self, **given: xr.DataArray) -> Arrays:
        return {name: given[f"{name}_smoothed"] for name in self.names}

    def labelled(self, **given: xr.DataArray) -> Arrays:
        """On the dims that the first step gave them."""
        return {
            name: given[f"{name}_smoothed"].copy(data=given[name].values) for name in self.names
        }

    def smoothed(self, **given: xr.DataArray) -> Arrays:
        first, over = given[self.alone.estimates[0]], list(self.alone.over)
        data = [unlabelled(given[name]) for name in argument_names(self.alone, self.alone.model)]
        smoothers = self._smoothers.get(data, partial(self._chosen, given))
        arrays = {}
        for name in self.names:
            raw, smoother = given[name + UNPOOLED], smoothers[name]
            raw = raw.rename(
                {d: str(d).replace(UNPOOLED, "") for d in raw.dims if UNPOOLED in str(d)}
            )
            count = np.prod([first.sizes[dim] for dim in over], dtype=int)
            values, bias, error = (
                each.reshape(raw.shape) for each in smoother(raw.values.reshape(count, -1))
            )
            note = {
                "prior": f"pooled, which leaves {smoother.noise_kept:.0%} of its error variance"
            }
            arrays[f"{name}_smoothed"] = xr.DataArray(values, raw.coords, raw.dims, attrs=note)
            arrays[f"{name}_bias"] = xr.DataArray(bias, raw.coords, raw.dims)
            arrays[f"{name}_error"] = xr.DataArray(error, raw.coords, raw.dims)
        return arrays

    def _chosen(self, given: Arrays) -> dict[str, Smoother]:
        first, over = given[self.alone.estimates[0]], self.alone.over
        scope: dict[str, Any] = dict(given)
        if any(is_grouping(name, given) for name in over):
            scope[ALL_LABELS] = {name: first[name].values for name in over}
        with warnings.catch_warnings():  # the model's own np.nanmean may meet an empty block
            warnings.simplefilter("ignore", RuntimeWarning)
            raw = [name + UNPOOLED for name in self.names]
            errors = errors_of(self.alone, scope, raw, self.cluster)
        placed = first.assign_coords({name: self._by_site(given, name) for name in self.positions})
        links = averaging(Space.of(placed, list(over)))
        losses = self.loss(**arguments(self.alone, self.loss, given)) if self.loss else {}
        return {
            name: Smoother.chosen(errors[name + UNPOOLED], links, losses.get(name))
            for name in self.names
        }

    def _by_site(self, given: Arrays, name: str) -> xr.Variable:
        """A position, from a variable on the step's dims or from a table's column."""
        first, over = given[self.alone.estimates[0]], self.alone.over
        if set(given[name].dims) <= set(over):
            return given[name].variable
        groups = given[name].to_series().groupby(given[over[0]].values).mean()
        return xr.Variable(over[0], groups.reindex(first[over[0]].values).to_numpy())
