"""One step of a marginally parametrized model."""

import inspect
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from mpbayes.stepwise.display import as_html

Function = Callable[..., Any]


class Step:
    """A PyMC model of one data subset. Its mode estimates the parameters that it introduces.

    Every function here receives its arguments by name: variables and coordinates of the data,
    the estimates in ``needs``, and whatever ``prepare`` returned. A ``**`` argument collects the
    estimates in ``needs``.

    Parameters
    ----------
    model
        Returns the ``pm.Model`` of one subset. Treat its arguments as NumPy arrays, without
        the dims in ``over``. Flat priors give maximum likelihood, others the posterior mode.
    estimates
        Names of the model's free variables, or of Deterministics made of them.
    over
        Dims of the data to repeat the step over; or variables, such as each site's region or a
        table's columns, whose labels cut a dim into groups of any sizes. By default it runs once.
    needs
        Parameters of other steps, which enter as fixed values.
    name
        Defaults to the name of ``model``.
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
        A promise that all steps with this key build the same model. It is then built once in
        all, not once a fit, and is not checked against PyMC's own density. That saves about a
        fifth of a second.
    latent
        Free variables to integrate out by Laplace's approximation, such as random effects or
        states: up to 2,000 values in a subset. Their modes are among the estimates.

    Examples
    --------
    >>> def margin(rain):
    ...     with pm.Model() as model:
    ...         pm.Gamma("y", pm.HalfFlat("shape"), pm.HalfFlat("rate"), observed=rain)
    ...     return model
    >>> Step(margin, estimates=["shape", "rate"], over="site")
    Step margin: estimates shape, rate for each site
    """

    def __init__(
        self,
        model: Function,
        *,
        estimates: str | Sequence[str],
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
    ) -> None:
        if not callable(model):
            raise TypeError(
                f"A Step takes a function that returns a pm.Model, not {type(model).__name__}. "
                "Wrap the model in a function whose arguments are its data."
            )
        self.model = model
        self.name = name or function_name(model)
        self.choose = {key: tuple(values) for key, values in (choose or {}).items()}
        self.latent = _names(latent)
        unlisted = [name for name in self.latent if name not in _names(estimates)]
        self.estimates = (*_names(estimates), *unlisted, *self.choose)
        self.over = _names(over)
        self.needs = _names(needs)
        self.prepare = (prepare,) if callable(prepare) else tuple(prepare)
        self.start = start
        self.criterion = criterion
        self.drop_failed = drop_failed
        self.key = key
        if not _names(estimates):
            raise ValueError(
                f"Step {self.name!r} estimates nothing. Every step must introduce a parameter: "
                "name its free variables in `estimates`."
            )
        if start is not None and not callable(start):
            raise TypeError(
                f"`start` of step {self.name!r} must be a function, such as "
                "lambda y: {'mu': y.mean('time')}."
            )
        if not self._candidates():
            raise ValueError(f"Step {self.name!r} has an empty list of candidates in `choose`.")
        if len(self._candidates()) > 1 and criterion is None:
            raise ValueError(
                f"Step {self.name!r} has candidates to choose from but no `criterion`. For AIC, "
                "pass criterion=lambda loglik, n_parameters: 2 * (n_parameters - loglik)."
            )

    def _candidates(self) -> list[dict[str, Any]]:
        combinations = itertools.product(*self.choose.values())
        return [dict(zip(self.choose, values, strict=True)) for values in combinations]

    def _arguments(self, function: Function) -> list[str]:
        """The names to pass to one of this step's functions. Other defaults are left alone."""
        names: list[str] = []
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                names += self.needs
            elif parameter.kind is not parameter.VAR_POSITIONAL and (
                parameter.default is parameter.empty or name in (*self.needs, *self.choose)
            ):
                names.append(name)
        return list(dict.fromkeys(names))

    def __repr__(self) -> str:
        text = f"Step {self.name}: estimates {', '.join(self.estimates)}"
        if self.over:
            text += f" for each {' × '.join(self.over)}"
        if self.latent:
            text += f", with {', '.join(self.latent)} integrated out"
        return text + (f", given {', '.join(self.needs)}" if self.needs else "")

    def _repr_html_(self) -> str:
        return as_html(repr(self))


def function_name(function: Function) -> str:
    """The name of a function, also through `functools.partial`."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
