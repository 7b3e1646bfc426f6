"""One step of a marginally parametrized model."""

import inspect
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np

from mpbayes.compute.snapshot import HoldsUserCode
from mpbayes.stepwise import arguments
from mpbayes.stepwise.display import as_html

Function = Callable[..., Any]

_MOST_CANDIDATES = 10_000


@dataclass(frozen=True)
class Frozen:
    """A built-in step's key: settings that fix its graph, which is then built once in a process."""

    settings: Hashable


class Step(HoldsUserCode):
    """Your own PyMC model, to be fitted to every site or other subset of the data.

    Its most probable values (its mode) estimate the parameters that it introduces.

    Every function here receives its arguments by name: variables and coordinates of the data,
    the estimates in ``needs``, and whatever ``prepare`` returned. A ``**`` argument collects the
    estimates in ``needs``.

    Parameters
    ----------
    model
        Returns the ``pm.Model`` of one subset. Treat its arguments as NumPy arrays, without
        the dims in ``over``. Flat priors give maximum likelihood, others the posterior mode.
    estimates
        Names of the model's free variables, or of Deterministics made of them. By default, every
        free variable.
    over
        Dims of the data to repeat the step over; or variables, such as each site's region or a
        table's columns, whose labels cut a dim into groups of any sizes. By default it runs once.
    needs
        Parameters of other steps, which enter as fixed values.
    name
        Defaults to the name of ``model``, with "_model" added if that is in ``over``.
    prepare
        A function, or several in order, from whole DataArrays to a dict of further DataArrays,
        such as residuals or sufficient statistics. Steps that share a function share its result.
    start
        A function from whole DataArrays to a dict of starting values. Values along a dim called
        ``start`` are all tried, and the best fit is kept. NaN means no such start, and a subset
        left with none is marked degenerate. By default, the model's initial point.
    choose
        Candidate settings, such as ``{"p": range(4)}``. Each combination is passed to ``model``
        and ``start`` as plain values, and each subset keeps its best. The settings chosen
        become estimates.
    criterion
        With ``choose``: a function of ``loglik`` and ``n_parameters`` that is lowest for the
        best candidate.
    drop_failed
        Leave out the subsets that a needed step could not estimate. If false, they stay in,
        with NaN estimates.
    key
        Has no effect. A graph is compiled and checked once, whichever step it comes from.
    latent
        Free variables to integrate out by Laplace's approximation, such as random effects or
        states: up to 2,000 values in a subset. Their modes are among the estimates.
    masked
        A function from whole DataArrays to a mask of the subsets that are not to be fitted, such
        as the land of an ocean field. Their outcome is "masked", and raises no warning.
    finish
        A function, or several in order, from whole DataArrays to a dict of estimates. One that
        takes this step's estimates may fill in their NaN, and relabel them. One that does not may
        add parameters that are held fixed; the ``**`` of a later ``prepare`` collects those too.
        Both can take the step's ``status``.
    shortcut
        A cheaper function for the same density as ``model``, such as one of sufficient statistics.
        The fit uses it if ``prepare`` made all of its arguments, and then ``model`` only for the
        subsets that did not converge. The two are compared at a few subsets.
    approximate
        The error that the model gives its estimates is one of approximation, such as the bias of
        smoothing, which new data would not show. It is added to `stderr` and `intervals`.
    simplified
        The model leaves out dependence that later steps add, so its curvature understates its
        errors. `stderr` takes them from refits to the plan's ``simulate``, and `sample` warns.
    shared
        Estimates that have one value for all subsets. Their priors count once, and the subsets'
        likelihoods are summed. With ``latent``, that is a hierarchical model.

    Examples
    --------
    >>> def storms(y):
    ...     with pm.Model() as model:
    ...         pm.Poisson("observed", pm.HalfFlat("rate"), observed=y)
    ...     return model
    >>> mp.Step(storms, over="site")
    Step storms: estimates every free variable for each site
    """

    def __init__(
        self,
        model: Function,
        *,
        estimates: str | Sequence[str] | None = None,
        over: str | Sequence[str] = (),
        needs: str | Sequence[str] = (),
        name: str | None = None,
        prepare: Function | Sequence[Function] = (),
        start: Function | None = None,
        choose: Mapping[str, Iterable[Any]] | None = None,
        criterion: Function | None = None,
        drop_failed: bool = True,
        key: Hashable = None,
        latent: str | Sequence[str] = (),
        masked: Function | None = None,
        finish: Function | Sequence[Function] = (),
        shortcut: Function | None = None,
        approximate: bool = False,
        simplified: bool = False,
        shared: str | Sequence[str] = (),
    ) -> None:
        if not callable(model):
            raise TypeError(
                f"A Step takes a function that returns a pm.Model, not {type(model).__name__}. "
                "Wrap the model in a function whose arguments are its data."
            )
        self.model = model
        own = function_name(model)
        self.name = name or (f"{own}_model" if own in _names(over) else own)
        self.choose = {
            k: arguments.listed(k, each, _MOST_CANDIDATES) for k, each in (choose or {}).items()
        }
        if (count := math.prod(map(len, self.choose.values()))) > _MOST_CANDIDATES:
            raise ValueError(
                f"`choose` has {count:,} combinations, each of which would be a model to build and "
                f"fit. Offer at most {_MOST_CANDIDATES:,}, or estimate a setting as a parameter."
            )
        self.latent, self.shared = _names(latent), _names(shared)
        self._is_open, listed = estimates is None, _names(() if estimates is None else estimates)
        unlisted = [n for n in dict.fromkeys([*self.shared, *self.latent]) if n not in listed]
        self.estimates = (*listed, *unlisted, *self.choose)
        self.over = _names(over)
        self.needs = _names(needs)
        self.prepare = _functions(prepare)
        self.start = start
        self.criterion = criterion
        self.drop_failed = drop_failed
        self.key = key
        self.masked = masked
        self.finish = _functions(finish)
        self.shortcut = shortcut
        self.approximate = approximate
        self.simplified = simplified
        if not (listed or self._is_open):
            raise ValueError(
                f"Step {self.name!r} estimates nothing. Every step must introduce a parameter: "
                "name its free variables in `estimates`."
            )
        if start is not None and not callable(start):
            raise TypeError(
                f"`start` of step {self.name!r} must be a function, such as "
                "lambda y: {'mu': y.mean('time')}."
            )
        if masked is not None and not callable(masked):
            raise TypeError(
                f"`masked` of step {self.name!r} must be a function, such as "
                "lambda y: y.isnull().all('time')."
            )
        if not candidates(self):
            raise ValueError(f"Step {self.name!r} has an empty list of candidates in `choose`.")
        if len(candidates(self)) > 1 and criterion is None:
            raise ValueError(
                f"Step {self.name!r} has candidates to choose from but no `criterion`. For AIC, "
                "pass criterion=lambda loglik, n_parameters: 2 * (n_parameters - loglik)."
            )
        if self.shared:
            _check_shared(self)

    def replace(self, **changes: Any) -> "Step":
        """A copy with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of `Step`. A new ``model`` does not keep the old one's ``shortcut``.

        Returns
        -------
        Step
            This one is left as it is.

        Examples
        --------
        >>> step.replace(name="other").name
        'other'
        """
        estimates = [name for name in self.estimates if name not in self.choose]
        given: dict[str, Any] = vars(self) | {"estimates": None if self._is_open else estimates}
        if changes.keys() & {"model", "shortcut", "latent", "shared"}:
            given["key"] = None
        if "model" in changes:
            given["shortcut"] = None
        del given["_is_open"]
        return Step(**given | changes)

    def __repr__(self) -> str:
        text = f"Step {self.name}: estimates {listing(self)}"
        if self.over:
            text += f" for each {' × '.join(self.over)}"
        if self.shared:
            text += f", sharing {', '.join(self.shared)}"
        if self.latent:
            text += f", with {', '.join(self.latent)} integrated out"
        return text + (f", given {', '.join(self.needs)}" if self.needs else "")

    def _repr_html_(self) -> str:
        return as_html(repr(self))


def _check_shared(step: Step) -> None:
    if not step.over:
        raise ValueError(f"Step {step.name!r} has `shared` but no subsets. Name them in `over`.")
    if both := [name for name in step.shared if name in step.latent]:
        raise ValueError(
            f"{both[0]!r} is both `shared` and `latent` in step {step.name!r}. Only a subset's own "
            "variables can be integrated out, so take it out of one."
        )
    if step.choose or step.shortcut:
        raise ValueError(
            f"Step {step.name!r} has `shared`, so it takes neither `choose` nor `shortcut`. Make a "
            "plan for each candidate, and rank those with mpbayes.cross_validate."
        )


def is_open(step: Step) -> bool:
    """Whether its estimates are known only once its model has been built."""
    return step._is_open  # noqa: SLF001


def completed(step: Step, names: Sequence[str]) -> Step:
    """With these estimates, if it lists none."""
    own = [name for name in names if name not in (*step.latent, *step.choose)]
    return step.replace(estimates=own or step.latent) if is_open(step) else step


def listing(step: Step) -> str:
    return "every free variable" if is_open(step) else ", ".join(step.estimates)


def is_frozen(step: Step) -> bool:
    return isinstance(step.key, Frozen)


def derived_key(step: Step, *settings: Hashable) -> Frozen | None:
    """For a step whose model is made from another's, by those settings alone."""
    return Frozen((step.key, *settings)) if is_frozen(step) else None


def candidates(step: Step) -> list[dict[str, Any]]:
    """Every combination of the settings in ``choose``; without any, one that is empty."""
    combinations = itertools.product(*step.choose.values())
    return [dict(zip(step.choose, values, strict=True)) for values in combinations]


def labels_of(step: Step, name: str) -> np.ndarray:
    """A setting's candidates as they are among the estimates: as text, unless all are numbers."""
    offered = step.choose[name]
    plain = all(np.isscalar(each) and not isinstance(each, str) for each in offered)
    return np.asarray(offered if plain else list(map(str, offered)))


def argument_names(step: Step, function: Function) -> list[str]:
    """The names to pass to one of a step's functions. Other defaults are left alone."""
    names: list[str] = []
    for name, parameter in parameters_of(function).items():
        if parameter.kind is parameter.VAR_KEYWORD:
            names += step.needs
        elif parameter.kind is not parameter.VAR_POSITIONAL and (
            parameter.default is parameter.empty or name in (*step.needs, *step.choose)
        ):
            names.append(name)
    return list(dict.fromkeys(names))


def names_read(step: Step) -> set[str]:
    """The arguments of its model and of its ``prepare``."""
    return {name for f in (step.model, *step.prepare) for name in argument_names(step, f)}


def parameters_of(function: Function) -> Mapping[str, inspect.Parameter]:
    """Those of its signature, which refits ask for thousands of times."""
    plain = function.__func__ if inspect.ismethod(function) else function
    if not (isinstance(plain, FunctionType) and str(plain.__module__).startswith("mpbayes.")):
        return inspect.signature(function).parameters  # a user's may be changed in place
    return dict(_own_parameters(plain)[plain is not function :])


@lru_cache(256)
def _own_parameters(function: Function) -> list[tuple[str, inspect.Parameter]]:
    return list(inspect.signature(function).parameters.items())


def by_shortcut(step: Step, available: Collection[str]) -> Step | None:
    """The step with its shortcut for a model, if that one's arguments are all available."""
    if step.shortcut is None:
        return None
    if not set(argument_names(step, step.shortcut)) <= {*available, *step.choose}:
        return None
    return step.replace(model=step.shortcut, shortcut=step.shortcut, key=step.key)


def function_name(function: Function) -> str:
    """The name of a function, also through `functools.partial`."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _functions(functions: Function | Sequence[Function]) -> tuple[Function, ...]:
    return (functions,) if callable(functions) else tuple(functions)


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
