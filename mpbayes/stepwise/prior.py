"""Priors as plain data."""

import inspect
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from mpbayes.stepwise.compat import pm

_UNCOMPILED = Mode(linker="py", optimizer="fast_compile")


class Prior:
    """A PyMC distribution as plain data, in the units of the parameter.

    It is restricted to the values that the parameter can take.

    Parameters
    ----------
    distribution
        The name of a continuous distribution in PyMC, such as "Normal".
    **parameters
        Its arguments: numbers, or for a vector parameter, lists of them.

    Examples
    --------
    >>> mp.ARMA(priors={"phi": mp.Prior("Normal", mu=0.5, sigma=0.2)}).priors["phi"]
    Prior('Normal', mu=0.5, sigma=0.2)
    """

    def __init__(self, distribution: str, /, **parameters: Any) -> None:
        family: Any = getattr(pm, distribution, None) if isinstance(distribution, str) else None
        if pm.Continuous not in getattr(family, "__mro__", ())[1:]:
            raise ValueError(
                f"{distribution!r} is not the name of a continuous PyMC distribution. "
                "For example: Prior('Normal', mu=0, sigma=1)."
            )
        # PyMC would let a misspelt parameter pass in silence.
        known = [name for name in inspect.signature(family.dist).parameters if "args" not in name]
        if unknown := [name for name in parameters if name not in known]:
            raise ValueError(
                f"pm.{distribution} does not take {unknown[0]!r}. It takes: {', '.join(known)}."
            )
        self.distribution = distribution
        try:
            self.parameters = {k: np.asarray(v, float).tolist() for k, v in parameters.items()}
            extent(self)
        except (TypeError, ValueError, pm.logprob.utils.ParameterValueError) as error:
            raise ValueError(
                f"pm.{distribution} does not take {parameters}: {str(error).splitlines()[0]}. "
                "Give its parameters as numbers or lists of numbers."
            ) from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.distribution, frozenset(self.parameters)))

    def __repr__(self) -> str:
        parameters = "".join(f", {name}={value}" for name, value in self.parameters.items())
        return f"Prior({self.distribution!r}{parameters})"


@lru_cache(maxsize=256)
def extent(prior: Prior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower end of the support, a typical value, and the upper end."""
    rv = getattr(pm, prior.distribution).dist(**as_arrays(prior))
    typical = pm.distributions.distribution.support_point(rv)
    ends = [pt.full_like(typical, -np.inf), pt.full_like(typical, np.inf)]
    transform = pm.distributions.transforms._default_transform(rv.owner.op, rv)
    if transform is not None and transform.name != "circular":
        # Far enough out for every transform to reach its bound, without making inf - inf.
        ends = [transform.backward(pt.full_like(typical, x), *rv.owner.inputs) for x in (-700, 700)]
    with np.errstate(all="ignore"):
        pm.logp(rv, typical).eval(mode=_UNCOMPILED)  # raises if a parameter is invalid
        lower, typical, upper = (
            v.eval(mode=_UNCOMPILED).astype(float) for v in (ends[0], typical, ends[1])
        )
    lower = np.where(lower < -1e300, -np.inf, np.where(np.abs(lower) < 1e-280, 0, lower))
    return lower, typical, np.where(upper > 1e300, np.inf, upper)


def as_arrays(prior: Prior) -> dict[str, np.ndarray]:
    """Its parameters. PyTensor would store a Python float in single precision if it could."""
    return {name: np.asarray(value, float) for name, value in prior.parameters.items()}


def checked_priors(
    priors: Mapping[str, Prior] | None, parameters: Collection[str], owner: str
) -> dict[str, Prior] | None:
    """A copy of a user's ``priors``, if each is a `Prior` on one of the parameters."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError("`priors` maps names to Priors: {'sigma': Prior('HalfNormal', sigma=1)}.")
    for name, prior in (priors or {}).items():
        if name not in parameters:
            raise ValueError(
                f"This {owner} has no parameter {name!r} to put a prior on. It has: "
                f"{', '.join(parameters)}."
            )
        if not isinstance(prior, Prior):
            raise TypeError(
                f"The prior on {name!r} must be a Prior, such as Prior('Normal', mu=0, sigma=1); "
                f"got {type(prior).__name__}."
            )
    return dict(priors) if priors else None
