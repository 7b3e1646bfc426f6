"""New data at the estimates: from the plan's ``simulate``, or from its steps' own models."""

import numpy as np
import xarray as xr

from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.uncertainty.observations import Observation, laid_out, observations

CANNOT_DRAW = (
    "A Potential cannot be drawn from, nor a CustomDist without `random` or `dist`, nor a flat "
    "law. Give the Plan a `simulate=` function."
)


class Simulator:
    """Draws each observed variable from the last step that observes it.

    Attributes
    ----------
    drawn
        By the name of the result: that of the data's variable, or else of the observed one.
    left_out
        Why the draws are not the plan's whole joint model; empty if they are.
    """

    def __init__(self, fitted: FittedPlan) -> None:
        self._fitted, every = fitted, observations(fitted)
        self.drawn: dict[str, Observation] = {}
        for each in every:
            if not each.of_estimates:
                taken = each.variable is None and each.name in {*self.drawn, *fitted.data.variables}
                name = f"{each.step.name}_{each.name}" if taken else each.variable or each.name
                self.drawn[name] = each
        self.left_out = _left_out(fitted, every, self.drawn)
        self._ready = {}
        for step in dict.fromkeys(law.step for law in self.drawn.values()):
            for group in (part for whole in fitted.groups(step) for part, _ in whole.by_size):
                problems = group.problems()
                whole = problems.completed(group.at_estimates(problems))
                self._ready[group] = group.problems(target="simulation"), whole

    def __call__(self, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        """NaN at the data's gaps, and where a subset has no estimate."""
        by_group: dict[Group, dict[str, np.ndarray]] = {
            group: problems.outputs(whole, rng) for group, (problems, whole) in self._ready.items()
        }
        arrays = {}
        for name, law in self.drawn.items():
            values = {
                g: own[law.name]
                for g, own in by_group.items()
                if g.step is law.step and law.name in own
            }
            arrays[name] = laid_out(self._fitted, law.step, law.name, values)
            if law.variable is not None:
                arrays[name] = _like(self._fitted.data[name], arrays[name])
        return arrays


def _like(data: xr.DataArray, drawn: xr.DataArray) -> xr.DataArray:
    """With the data's own dims, gaps and attributes, and their type if it can hold the draws."""
    if set(drawn.dims) != set(data.dims):  # the model has its own names for some
        theirs = (dim for dim in data.dims if dim not in drawn.dims)
        drawn = drawn.rename(
            dict(zip((d for d in drawn.dims if d not in data.dims), theirs, strict=True))
        )
    values = np.where(data.notnull(), drawn.transpose(*data.dims).values, np.nan)
    with np.errstate(invalid="ignore"):
        typed = values if data.dtype.kind == "f" else values.astype(data.dtype)
    return data.copy(data=typed if np.array_equal(typed, values) else values)


def _left_out(
    fitted: FittedPlan, every: list[Observation], drawn: dict[str, Observation]
) -> list[str]:
    reasons = []
    for step in fitted.structure.steps:
        traces = [group.trace for group in fitted.groups(step)]
        if any(trace.potentials_of_data for trace in traces) and not step.approximate:
            reasons.append(f"step {step.name!r} has a Potential")
    for each in every:
        if each.of_estimates and not each.source.made_of <= set(each.step.needs):
            reasons.append(
                f"step {each.step.name!r} observes what it derives from earlier estimates"
            )
    variables = {name for law in drawn.values() for name in law.source.made_of}
    for each in drawn.values():
        observed = variables | fitted.own.prepared_from(each.step, variables)
        if inputs := each.source.given & observed:
            reasons.append(
                f"step {each.step.name!r} takes the observed {min(inputs)!r} as a predictor"
            )
    return reasons


@double_precision
def simulate(
    fitted: FittedPlan, rng: np.random.Generator
) -> tuple[dict[str, xr.DataArray], set[str]]:
    """The variables that are drawn; and those of the data that would now pass for drawn."""
    if fitted.structure.simulate is not None:
        return fitted.simulated(rng, fitted.arrays), set()
    simulator = Simulator(fitted)
    if not simulator.drawn:
        raise ValueError(f"No step has an observed variable to draw. {CANNOT_DRAW}")
    try:
        drawn = simulator(rng)
    except NotImplementedError as error:
        raise ValueError(f"The steps' models cannot be simulated. {CANNOT_DRAW}") from error
    warn_once(
        simulator.left_out,
        "The draws leave out part of the plan's model, such as the dependence between subsets or "
        "on the past. To draw all of it, give the Plan a `simulate=` function.",
    )
    stale, lines = set(), []
    for name, law in simulator.drawn.items():
        if law.variable is None:
            sources = fitted.own.sources_of(law.step, law.source.made_of) - set(drawn)
            stale |= sources
            lines.append(
                f"{name!r} is drawn" + "".join(f", and {k} is left out" for k in sorted(sources))
            )
    warn_once(
        lines,
        "The model observes values derived from the data, which cannot be traced back. Transform "
        "the data before fitting, or give the Plan a `simulate=` function.",
    )
    return drawn, stale
