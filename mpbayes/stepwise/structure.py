"""A plan's stages, and the optional functions that describe its joint model."""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from mpbayes.compute.snapshot import HoldsUserCode
from mpbayes.stepwise.step import Function, Step, argument_names, function_name, is_open

JOINT = "joint"


@dataclass(eq=False)
class Structure(HoldsUserCode):
    """See `Plan` for the meaning of the fields."""

    stages: Sequence[Sequence[Step]]
    simulate: Function | None = None
    joint: Function | None = None
    cluster: str = "time"
    leave_out: Function | None = None

    @property
    def steps(self) -> list[Step]:
        """In the order in which they run."""
        return [step for stage in self.stages for step in stage]

    def step(self, name: str) -> Step:
        """Find one of the steps.

        Parameters
        ----------
        name
            Its name, which by default is that of its function.

        Returns
        -------
        Step
            The one with that name.

        Examples
        --------
        >>> mp.Plan(step).step("trend") is step
        True
        """
        by_name = {step.name: step for step in self.steps}
        if name not in by_name:
            raise ValueError(f"There is no step {name!r}. The steps are: {', '.join(by_name)}.")
        return by_name[name]


def with_steps(structure: Structure, steps: list[Step]) -> Structure:
    revised = copy.copy(structure)
    revised.stages = staged(steps)
    return revised


def staged(steps: list[Step]) -> tuple[tuple[Step, ...], ...]:
    """The steps in the order in which they can run, if they make a plan."""
    if breaches := _breaches(steps):
        raise ValueError("\n  ".join(["The plan is not marginally parametrized:", *breaches]))
    owner = {parameter: step for step in steps for parameter in step.estimates}
    # Until its model is built, any step that lists no estimates may be the one that is needed.
    first = [step for step in steps if is_open(step) and set(step.needs) <= set(owner)]
    sorter = TopologicalSorter[Step]({step: [] for step in steps})
    for step in steps:
        for need in step.needs:
            sorter.add(step, *([owner[need]] if need in owner else first))
    try:
        sorter.prepare()
    except CycleError as error:
        cycle = " → ".join(step.name for step in error.args[1])
        raise ValueError(
            f"The plan is not marginally parametrized: its steps need each other in a cycle "
            f"({cycle}), so none can come first. Merge them into one step."
        ) from None
    stages = []
    while ready := sorter.get_ready():
        stages.append(tuple(sorted(ready, key=steps.index)))
        sorter.done(*ready)
    return tuple(stages)


def _breaches(steps: list[Step]) -> list[str]:
    """Every way in which the steps break Definition 1 of the paper, cycles aside."""
    owners: dict[str, list[str]] = {}
    for step in steps:
        for parameter in step.estimates:
            owners.setdefault(parameter, []).append(step.name)

    lines = [
        f"{count} steps are called {name!r}; give each its own `name`."
        for name, count in Counter(step.name for step in steps).items()
        if count > 1
    ]
    lines += [
        f"{parameter!r} is estimated more than once, by {' and '.join(map(repr, names))}; "
        "estimate it in one step and list it in the others' `needs`."
        for parameter, names in owners.items()
        if len(names) > 1
    ]
    for step in steps:
        for need in step.needs:
            if need in step.estimates:
                lines.append(
                    f"Step {step.name!r} needs {need!r}, which it estimates itself. Its subsets "
                    "are fitted at once, so none can use another's estimate. Make a Step for "
                    "each link of the chain, or fit first estimates in an earlier step."
                )
            elif need not in owners and not any(is_open(s) and s is not step for s in steps):
                lines.append(
                    f"Step {step.name!r} needs {need!r}, which no step estimates. "
                    "Data need not be listed in `needs`."
                )
        for function in filter(
            None, [step.model, step.shortcut, *step.prepare, step.start, step.masked]
        ):
            lines += [
                f"Step {step.name!r} uses {name!r} (in {function_name(function)}), an estimate "
                f"of {owners[name][0]!r}, without listing it in `needs`. If it means the data's "
                "variable, rename one of the two."
                for name in argument_names(step, function)
                if name in owners and name not in (*step.needs, *step.estimates)
            ]
    return lines
