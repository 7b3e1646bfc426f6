"""The NumPy calls that a model made on one subset's data, made again for other subsets."""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpbayes.stepwise.compile.subsets import Subsets, doubles, same

ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
UNARY = ("neg", "pos", "abs", "invert")
REDUCTIONS = ("sum", "prod", "mean", "std", "var", "min", "max", "any", "all")

_ELEMENTWISE = {getattr(operator, f"__{name}__") for name in (*ARITHMETIC, *COMPARISONS, *UNARY)}
_REDUCING = {np.median, np.nanmedian, np.ptp} | {
    getattr(np, prefix + name, np.sum) for name in REDUCTIONS for prefix in ("", "nan")
}


@dataclass(frozen=True, eq=False)
class Recipe:
    """A call whose arguments may hold other recipes; or, by its name, an argument of the model."""

    function: Callable[..., Any] | str
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def ingredients(self) -> list["Recipe"]:
        return leaves((self.args, self.kwargs), Recipe)

    @property
    def arguments(self) -> set[str]:
        """The model's arguments that it is made of."""
        seen, pending = {self}, [self]
        while pending:
            further = set(pending.pop().ingredients) - seen
            seen |= further
            pending += further
        return {recipe.function for recipe in seen if isinstance(recipe.function, str)}


@dataclass(frozen=True)
class Guard:
    """A value that left NumPy for Python, as in an ``if``. Another may lead to another model."""

    recipe: Recipe
    expected: Any
    where: str  # the line of the model that read it


@dataclass(frozen=True)
class Column:
    """A value for each subset: one that all share, an array with a leading axis, or a list."""

    values: Any
    repeated: bool

    def __getitem__(self, unit: int) -> Any:
        return self.values[unit] if self.repeated else self.values

    @property
    def stacked(self) -> bool:
        return self.repeated and not isinstance(self.values, list)

    def taken(self, rows: np.ndarray) -> np.ndarray:
        """As one array, for rows in rising order whose values have one shape."""
        if not self.repeated or (self.stacked and len(rows) == len(self.values)):
            return np.asarray(self.values)
        return self.values[rows] if self.stacked else np.stack([self.values[k] for k in rows])


class _Raised:
    """Stands for the result of a call that raised. No guard accepts it."""


def form(value: Any) -> tuple[str, tuple[bool, ...]] | None:
    """What a compiled graph relies on: the dtype, and which axes have length 1."""
    if not isinstance(value, np.ndarray | np.generic):
        return None
    return value.dtype.name, tuple(n == 1 for n in value.shape)


def mapped(nested: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    """Arguments with each object of some kind replaced, also inside containers."""
    if isinstance(nested, kind):
        return function(nested)
    if type(nested) in (tuple, list):
        return type(nested)(mapped(each, kind, function) for each in nested)
    if type(nested) is dict:
        return {key: mapped(each, kind, function) for key, each in nested.items()}
    if isinstance(nested, slice):
        return slice(*mapped((nested.start, nested.stop, nested.step), kind, function))
    return nested


def leaves(nested: Any, kind: type) -> list[Any]:
    found: list[Any] = []
    mapped(nested, kind, found.append)
    return found


class Replay:
    """Follows recipes for some subsets: for all at once where a rule is known, or else in turn."""

    def __init__(self, subsets: Subsets) -> None:
        self.subsets = subsets
        self._columns: dict[Recipe, Column] = {}

    def column(self, recipe: Recipe) -> Column:
        if recipe not in self._columns:
            with np.errstate(all="ignore"):
                self._columns[recipe] = self._followed(recipe)
        return self._columns[recipe]

    def passes(self, guard: Guard) -> np.ndarray:
        """Marks the subsets at which the model would have read the same value."""
        column, count = self.column(guard.recipe), self.subsets.count
        if not column.repeated:
            return np.full(count, same(column.values, guard.expected))
        return np.array([same(value, guard.expected) for value in column.values], dtype=bool)

    def _followed(self, recipe: Recipe) -> Column:
        function = recipe.function
        if isinstance(function, str):
            array, repeated = self.subsets.arrays[function], function in self.subsets.repeated
            if isinstance(array, list):
                return _gathered([part[()] for part in array])
            return Column(doubles(array) if repeated else array[()], repeated)
        args, kwargs = mapped((recipe.args, dict(recipe.kwargs)), Recipe, self.column)
        repeated = [column for column in leaves((args, kwargs), Column) if column.repeated]

        def one(unit: int) -> Any:
            given = mapped((args, kwargs), Column, lambda column: column[unit])
            try:
                return _Raised() if leaves(given, _Raised) else function(*given[0], **given[1])
            except Exception:  # such a subset gets a model of its own, which will raise too
                return _Raised()

        if not repeated or (function in (np.shape, len, form) and repeated[0].stacked):
            return Column(one(0), False)
        if all(column.stacked for column in repeated):
            with suppress(Exception):
                if (result := _at_once(function, args, kwargs)) is not None:
                    return Column(result, True)
        return _gathered([one(unit) for unit in range(self.subsets.count)])


def _gathered(values: list[Any]) -> Column:
    kinds = {(getattr(value, "dtype", None), getattr(value, "shape", None)) for value in values}
    plain = all(type(value) is np.ndarray or isinstance(value, np.generic) for value in values)
    return Column(np.stack(values) if plain and len(kinds) == 1 else values, True)


def _at_once(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> np.ndarray | None:
    """The call for all subsets, if a leading axis for them is known not to change its meaning."""
    pointwise = isinstance(function, np.ufunc) and not function.signature and function.nout == 1
    pointwise |= function in _ELEMENTWISE or (function is np.where and len(args) == 3)
    if pointwise and not kwargs and all(isinstance(a, Column) for a in args if leaves(a, Column)):
        ndim = max(np.ndim(a[0] if isinstance(a, Column) else a) for a in args)
        return function(*(_aligned(a, ndim) if isinstance(a, Column) else a for a in args))
    if not isinstance(args[0], Column) or leaves((args[1:], kwargs), Column):
        return None
    array = args[0].values
    if function is operator.getitem:
        index = args[1] if isinstance(args[1], tuple) else (args[1],)
        basic = all(type(entry) in (int, slice, type(None), type(...)) for entry in index)
        return array[:, *index] if basic else None
    if function in _REDUCING and len(args) <= 2 and set(kwargs) <= {"axis", "ddof", "keepdims"}:
        axis = args[1] if len(args) == 2 else kwargs.get("axis")
        axes = range(array.ndim - 1) if axis is None else np.atleast_1d(axis).tolist()
        return function(array, **kwargs | {"axis": tuple(a + 1 if a >= 0 else a for a in axes)})
    return None


def _aligned(column: Column, ndim: int) -> Any:
    if not column.repeated:
        return column.values
    added = ndim + 1 - column.values.ndim
    return np.expand_dims(column.values, tuple(range(1, 1 + added)))
