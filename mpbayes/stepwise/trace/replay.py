"""The NumPy calls that a model made on one subset's data, made again for other subsets or rows."""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpbayes.compute.checksum import same
from mpbayes.stepwise.trace.subsets import Subsets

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
    def arguments(self) -> set[str]:
        """The model's arguments that it is made of."""
        seen, pending = {self}, [self]
        while pending:
            recipe = pending.pop()
            further = set(leaves((recipe.args, recipe.kwargs), Recipe)) - seen
            seen |= further
            pending += further
        return {each.function for each in seen if isinstance(each.function, str)}


@dataclass(frozen=True)
class Guard:
    """A value that left NumPy for Python, as in an ``if``. Another may lead to another model."""

    recipe: Recipe
    expected: Any
    where: str  # the line of the model that read it

    @property
    def is_of_form(self) -> bool:
        return self.recipe.function is form


@dataclass(frozen=True)
class Column:
    """A value for each subset: one that all share, an array with a leading axis, or a list."""

    values: Any
    repeated: bool

    def __getitem__(self, subset: int) -> Any:
        return self.values[subset] if self.repeated else self.values

    @property
    def stacked(self) -> bool:
        return self.repeated and not isinstance(self.values, list)

    def taken(self, rows: np.ndarray) -> np.ndarray:
        """As one array, for rows in rising order whose values have one shape."""
        if not self.repeated or (self.stacked and len(rows) == len(self.values)):
            array = np.asarray(self.values)
        else:
            array = self.values[rows] if self.stacked else np.stack([self.values[k] for k in rows])
        return array.astype(tensor_dtype(array.dtype), copy=False)


@dataclass(frozen=True)
class Raised:
    """Stands for the result of a call that raised."""

    kind: type
    message: str

    @classmethod
    def of(cls, error: Exception) -> "Raised":
        return cls(type(error), str(error))


def read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def tensor_dtype(dtype: np.dtype) -> np.dtype:
    """Integers are widened too, as PyTensor's rewrites may multiply two that the model did not."""
    return np.dtype({"i": np.int64, "u": np.int64, "f": np.float64}.get(dtype.kind, dtype))


def form(value: Any) -> Any:
    """What a model relies on: the dtype, which axes have length 1, and what was raised."""
    if not isinstance(value, np.ndarray | np.generic):
        return value if isinstance(value, Raised) else None
    kind = "text" if value.dtype.kind in "US" else value.dtype
    return kind, tuple([n == 1 for n in value.shape])


def length(array: np.ndarray, axis: int | None = None) -> np.int64:
    """`np.size` where it differs between subsets, and so is data and not a plain number."""
    return np.int64(np.size(array, axis))


def mapped(nested: Any, kind: Any, function: Callable[[Any], Any]) -> Any:
    """Arguments with each object of some kind replaced, also inside containers."""
    if isinstance(nested, kind):
        return function(nested)
    if type(nested) in (tuple, list):
        return type(nested)(mapped(item, kind, function) for item in nested)
    if type(nested) is dict:
        return {key: mapped(item, kind, function) for key, item in nested.items()}
    if isinstance(nested, slice):
        return slice(*mapped((nested.start, nested.stop, nested.step), kind, function))
    return nested


def leaves(nested: Any, kind: Any) -> list[Any]:
    items: list[Any] = []
    mapped(nested, kind, items.append)
    return items


class Replay:
    """Follows recipes for some subsets: for all at once where a rule is known, or else in turn."""

    def __init__(self, subsets: Subsets) -> None:
        self.subsets = subsets
        self._columns: dict[Recipe | str, Column] = {}

    def column(self, recipe: Recipe) -> Column:
        key = recipe.function if isinstance(recipe.function, str) else recipe
        if key not in self._columns:
            with np.errstate(all="ignore"):
                self._columns[key] = self._followed(recipe)
        return self._columns[key]

    def passes(self, guard: Guard) -> np.ndarray:
        """Marks the subsets at which the model would have read the same value."""
        column, count = self.column(guard.recipe), self.subsets.count
        if not column.repeated:
            return np.full(count, same(column.values, guard.expected))
        return np.array([same(value, guard.expected) for value in column.values], dtype=bool)

    def _followed(self, recipe: Recipe) -> Column:
        function = recipe.function
        if isinstance(function, str):
            array, own = self.subsets.arrays[function], function in self.subsets.repeated
            if isinstance(array, list):
                return gathered([self.subsets.given(part)[()] for part in array])
            return Column(self.subsets.given(array)[()], own)
        args, kwargs = mapped((recipe.args, dict(recipe.kwargs)), Recipe, self.column)
        repeated = [column for column in leaves((args, kwargs), Column) if column.repeated]
        if function is form and repeated and not repeated[0].stacked:
            return Column(list(map(form, repeated[0].values)), True)

        def one(subset: int) -> Any:
            given = mapped((args, kwargs), Column, lambda column: column[subset])
            try:
                if raised := leaves(given, Raised):
                    return raised[0]
                return function(*given[0], **given[1])
            except Exception as error:
                return Raised.of(error)

        of_shape = function in (np.shape, np.size, len, form) and len(repeated) == 1 and args
        if not repeated or (of_shape and repeated[0] is args[0] and args[0].stacked):
            return Column(one(0), False)
        if all(column.stacked for column in repeated):
            with suppress(Exception):
                if (result := _at_once(function, args, kwargs)) is not None:
                    return Column(result, True)
        return gathered([one(subset) for subset in range(self.subsets.count)])


def gathered(values: list[Any]) -> Column:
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


class Continued(Replay):
    """A result that does not grow with the rows, such as a mean or knots, keeps its old value.

    ``before`` are the same subsets without the new rows; or unless ``alike``, any others, of which
    only what all subsets share is kept.

    Attributes
    ----------
    has_new_level
        Whether `np.unique` numbered a value that it had not seen.
    """

    def __init__(self, subsets: Subsets, before: Subsets, alike: bool) -> None:
        super().__init__(subsets)
        self._before, self._alike, self.has_new_level = Replay(before), alike, False

    def _followed(self, recipe: Recipe) -> Column:
        new = super()._followed(recipe)
        if any(recipe.function is size for size in (len, np.size, np.shape, length, form)):
            return new
        old = self._before.column(recipe)
        if recipe.function is np.unique and recipe.kwargs.get("return_inverse"):
            subsets = range(self.subsets.count if self._alike else not new.repeated)
            known = (k for k in subsets if isinstance(old[k], tuple) and isinstance(new[k], tuple))
            self.has_new_level |= any(len(new[k][0]) > len(old[k][0]) for k in known)
        if not (old.repeated or new.repeated):
            return old if _has_shape(old.values, new.values) else new
        if not self._alike:
            return new
        if old.stacked and new.stacked:
            return old if old.values.shape == new.values.shape else new
        pairs = ((old[k], new[k]) for k in range(self.subsets.count))
        return gathered([a if _has_shape(a, b) else b for a, b in pairs])


def _has_shape(old: Any, new: Any) -> bool:
    if isinstance(old, Raised) or isinstance(new, Raised):
        return False
    if isinstance(old, tuple | list) and isinstance(new, tuple | list):
        return len(old) == len(new) and all(map(_has_shape, old, new))
    return getattr(old, "shape", ()) == getattr(new, "shape", ())
