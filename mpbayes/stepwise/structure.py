"""A plan's stages, and the optional functions that describe its joint model."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpbayes.stepwise.step import Function, Step

JOINT = "joint"


@dataclass(eq=False)
class Structure:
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
