"""Stand-ins for a subset's arrays, which let a model be built once and serve many subsets.

To the user's code, a stand-in is a NumPy array: each call on it is made on one subset's values,
and recorded as a `Recipe`. To PyMC and PyTensor it is a tensor, which becomes an input of the
graph. A value that leaves for Python, as in ``if`` or ``len``, is given out with a `Guard`. The
model then serves just those subsets for which every guard holds.

A call is recorded only if it can depend on nothing but its arguments, and change nothing: they
are plain values, and read-only. Any other call gets the values themselves, or is refused.
"""

import operator
import warnings
from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from mpbayes.compute.checksum import same
from mpbayes.stepwise.trace import replay
from mpbayes.stepwise.trace.build import QUIET
from mpbayes.stepwise.trace.callers import from_tensor_library, from_user, users_line
from mpbayes.stepwise.trace.replay import (
    Guard,
    Raised,
    Recipe,
    Replay,
    form,
    leaves,
    length,
    mapped,
)

_IMMUTABLE = bool, int, float, complex, str, bytes, range, type(None), type(...)
_ATTRIBUTES = ("real", "imag", "mT", "itemsize", "nbytes")
_MOST_UNPACKED = 32  # entries of a repeated array that a loop may take one by one


def placeholder(dtype: Any, shape: tuple[int, ...], name: str | None = None) -> Any:
    """A tensor of symbolic size, so that one compiled function serves data of any size."""
    return pt.tensor(name, dtype=str(dtype), shape=[1 if n == 1 else None for n in shape])


class Recorder:
    """Collects the guards of one build. With ``as_tensors``, the user's code too sees tensors.

    Attributes
    ----------
    refusal
        Why the recording is of no use. It is kept, as the user's code may catch any exception.
    """

    def __init__(self, subsets: Replay, as_tensors: bool = False) -> None:
        self.subsets, self.as_tensors = subsets, as_tensors
        self.guards: list[Guard] = []
        self.bytes_each = 0  # of the results that differ by subset
        self.refusal = ""
        self._values: dict[Recipe, Any] = {}  # of the stand-ins that may still be used
        self._lent: list[tuple[np.ndarray, Any, str]] = []

    def stand_in(self, recipe: Recipe, value: Any, repeated: bool) -> Any:
        """For an array or a tuple of them. Any other value is guarded, and given as it is."""
        if isinstance(value, tuple | list) and leaves(list(value), np.ndarray | np.generic):
            self.read(Recipe(len, (recipe,)), len(value))
            parts = (Recipe(operator.getitem, (recipe, k)) for k in range(len(value)))
            items = [self.stand_in(*pair, repeated) for pair in zip(parts, value, strict=True)]
            return value._make(items) if hasattr(value, "_make") else type(value)(items)
        if form(value) is None:
            return self.read(recipe, value)
        self.guards.append(Guard(Recipe(form, (recipe,)), form(value), users_line()))
        made: StandIn = StandIn()
        if value.dtype.kind in "biuf":
            tensor = placeholder(replay.tensor_dtype(value.dtype), value.shape)
            made = TensorStandIn(tensor.type, None)
        made._recorder, made._recipe, made._repeated = self, recipe, repeated
        made._dtype, made._ndim = value.dtype, value.ndim
        self._values[recipe] = replay.read_only(value)
        self.bytes_each += value.nbytes * repeated
        return made

    def value_of(self, stand_in: "StandIn") -> Any:
        if stand_in._recipe not in self._values:
            self.refuse("uses an array that was changed in place, or kept for later")
        return self._values[stand_in._recipe]

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if not _is_plain((args, kwargs)) or "out" in kwargs or _may_raise_on_rounding():
            return self.call_on_values(function, *args, **kwargs)
        # Copies, in case the model goes on to change an array of its own.
        kept = mapped((args, kwargs), np.ndarray, lambda own: replay.read_only(own.copy()))
        recipe = Recipe(function, *mapped(kept, StandIn, lambda each: each._recipe))
        values = mapped(kept, StandIn, lambda each: each._value)
        try:
            result = function(*values[0], **values[1])
        except Exception as error:
            if "read-only" in str(error):
                self.refuse("changes an array in place")
            self.guards.append(Guard(Recipe(form, (recipe,)), Raised.of(error), users_line()))
            raise
        parts = list(result) if isinstance(result, tuple) else result
        if result is None or not _is_plain(parts):
            self.refuse(f"makes a {type(result).__name__} of the data")
        own = {id(_memory(array)) for array in leaves(kept, np.ndarray)}
        if any(id(_memory(array)) in own for array in leaves(parts, np.ndarray)):
            self.refuse("makes a view of another array")
        repeated = any(stand_in._repeated for stand_in in leaves((args, kwargs), StandIn))
        return self.stand_in(recipe, result, repeated)

    def call_on_values(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        args, kwargs = mapped((args, kwargs), StandIn, self.lend)
        return function(*args, **kwargs)

    def read(self, recipe: Recipe, value: Any) -> Any:
        """Give Python a value, and note that the model may depend on it."""
        self.guards.append(Guard(recipe, mapped(value, np.ndarray, np.ndarray.copy), users_line()))
        return mapped(value, np.ndarray, np.ndarray.copy)

    def lend(self, stand_in: "StandIn") -> Any:
        """A copy that passes for the array itself, and so has to stay as it is."""
        self._lent.append((stand_in._read(), stand_in._value, users_line()))
        return self._lent[-1][0]

    def overwrite(self, stand_in: "StandIn") -> None:
        """Put an array out of use, with all that share its memory."""
        memory = _memory(stand_in._value)
        if any(_memory(value) is memory for _, value, _ in self._lent):
            self.refuse("changes an array in place")
        self._values = {k: v for k, v in self._values.items() if _memory(v) is not memory}

    def refuse(self, deed: str) -> NoReturn:
        self.refusal = self.refusal or f"{users_line()} needs real arrays, as it {deed}"
        raise TypeError(self.refusal)

    def close(self, used: list["StandIn"]) -> None:
        """Let go of the data. ``used`` are those that the model holds."""
        for copy, value, line in self._lent:
            if not same(copy, value):
                self.refusal = self.refusal or f"{line} needs real arrays, as one is then changed"
        if any(proposal._recipe not in self._values for proposal in used):
            self.refusal = self.refusal or "it holds an array that was changed in place"
        self._values, self._lent = {}, []
        del self.subsets


def _memory(value: Any) -> Any:
    while getattr(value, "base", None) is not None:
        value = value.base
    return value


def _is_plain(nested: Any) -> bool:
    """False for a function or another object, which could hold any state."""
    if type(nested) in (tuple, list):
        return all(map(_is_plain, nested))
    if type(nested) is dict:
        return _is_plain(list(nested.values()))
    if type(nested) is slice:
        return _is_plain([nested.start, nested.stop, nested.step])
    if isinstance(nested, type):
        return nested in _IMMUTABLE or issubclass(nested, np.generic)
    return type(nested) in (*_IMMUTABLE, np.ndarray) or isinstance(
        nested, StandIn | np.generic | np.dtype
    )


def _may_raise_on_rounding() -> bool:
    """Whether the user's code asked to hear of an overflow or the like, which a replay ignores."""
    added = takewhile(lambda each: each != QUIET, warnings.filters)
    listening = set(np.geterr().values()) - {"ignore", "warn"}
    return bool(listening) or any(action != "ignore" for action, *_ in added)


def _has_tensor(nested: Any) -> bool:
    return any(not isinstance(each, StandIn) for each in leaves(nested, Variable))


class StandIn:
    """For dates and text, which no tensor can hold."""

    _recorder: Recorder
    _recipe: Recipe
    _repeated: bool
    _dtype: np.dtype
    _ndim: int

    @property
    def _value(self) -> Any:
        return self._recorder.value_of(self)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """What `isinstance` asks next, if the type itself is no match."""
        seen_as_array = from_user() and not self._recorder.as_tensors
        return type(self._value if seen_as_array else self)

    def _read(self, function: Callable[[Any], Any] | None = None) -> Any:
        if function is None:
            return self._recorder.read(self._recipe, self._value)
        return self._recorder.read(Recipe(function, (self._recipe,)), function(self._value))

    def _acts_as_tensor(self, from_library: bool) -> bool:
        return isinstance(self, Variable) and (from_library or self._recorder.as_tensors)

    @property
    def ndim(self) -> int:
        return self._ndim

    @property
    def dtype(self) -> Any:
        return self._dtype.name if self._acts_as_tensor(from_tensor_library()) else self._dtype

    @property
    def shape(self) -> Any:
        """Plain numbers, except for lengths that differ between the subsets."""
        if self._acts_as_tensor(from_tensor_library()):
            return pt.shape(self)
        own_shape = self._value.shape
        shapes = self._recorder.subsets.column(Recipe(np.shape, (self._recipe,)))
        seen = {s for s in shapes.values if isinstance(s, tuple)} if shapes.repeated else set()
        lengths = []
        for axis, own in enumerate(own_shape):
            varies = any(shape[axis : axis + 1] != (own,) for shape in seen)
            lengths.append(self._recorder.call(length if varies else np.size, self, axis))
        return tuple(lengths)

    @property
    def size(self) -> Any:
        if self._acts_as_tensor(from_tensor_library()):
            return pt.prod(pt.shape(self)) if self.ndim != 1 else pt.shape(self)[0]
        varies = self._value.ndim and self._repeated
        varies = varies and not self._recorder.subsets.column(self._recipe).stacked
        return self._recorder.call(length if varies else np.size, self)

    @property
    def T(self) -> Any:
        if self._acts_as_tensor(from_tensor_library()):
            return pt.transpose(self)
        return self._recorder.call(np.transpose, self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._read() if copy else self._recorder.lend(self), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if _has_tensor(args):
            if kwargs or method != "__call__":
                self._recorder.refuse("mixes NumPy's options with a tensor")
            return getattr(pt, ufunc.__name__)(*args)
        if method == "at":  # it writes even into a read-only array
            return self._recorder.call_on_values(ufunc.at, *args, **kwargs)
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self._recorder.call(function, *args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if _has_tensor((args, kwargs)):
            return function._implementation(*args, **kwargs)
        if function in (np.copyto, np.put, np.place, np.putmask, np.fill_diagonal):
            return self._recorder.call_on_values(function, *args, **kwargs)
        return self._recorder.call(function, *args, **kwargs)

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        self._recorder.refuse("assigns to an array")

    def __deepcopy__(self, memo: Any) -> Any:
        return self._recorder.call(_method("copy"), self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not from_tensor_library():
            self._recorder.refuse("copies or pickles an array")
        return super().__reduce_ex__(protocol)

    def __len__(self) -> int:
        if self._acts_as_tensor(from_tensor_library()):
            raise TypeError("A tensor has no len().")
        return self._read(len)

    def __iter__(self) -> Iterator[Any]:
        unpacked = self._repeated and len(self._value) <= _MOST_UNPACKED
        if from_tensor_library() or not unpacked:  # PyMC iterates over coords
            return iter(self._read())
        return (self._recorder.call(operator.getitem, self, k) for k in range(self._read(len)))

    def __contains__(self, item: Any) -> bool:
        return self._recorder.call(operator.contains, self, item)

    def __hash__(self) -> int:
        if self._ndim or self._acts_as_tensor(from_tensor_library()):
            return object.__hash__(self)
        return hash(self._read())

    def __format__(self, specification: str) -> str:
        if self._acts_as_tensor(from_tensor_library()):
            return "data"
        return format(self._read(), specification)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or from_tensor_library() or not hasattr(self._value, name):
            raise AttributeError(f"An array of the data has no attribute {name!r}.")
        if callable(getattr(self._value, name)):
            return lambda *args, **kwargs: self._recorder.call(_method(name), self, *args, **kwargs)
        if name not in _ATTRIBUTES:
            self._recorder.refuse(f"reads .{name}")
        return self._recorder.call(operator.attrgetter(name), self)

    def __repr__(self, *options: Any, **more: Any) -> str:
        return self._read(repr) if from_user() else "<data of one subset>"


class TensorStandIn(StandIn, pt.TensorVariable):
    def clone(self, **kwargs: Any) -> Any:
        copy = self.type(kwargs.get("name", self.name))
        copy.tag.stands_for = self
        return copy


def _method(name: str) -> Callable[..., Any]:
    return lambda array, *args, **kwargs: getattr(array, name)(*args, **kwargs)


def _reflected(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda self, other: self._recorder.call(function, other, self)


def _recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: self._recorder.call(function, self, *args, **kwargs)


def _in_place(name: str) -> Callable[..., Any]:
    """As in ``y -= 1``: a new array takes the name, and the old one may not be used again."""

    def method(self: StandIn, other: Any) -> Any:
        result = self._recorder.call(getattr(operator, f"__{name}__"), self, other)
        if isinstance(self._value, np.ndarray):
            alike = isinstance(result, StandIn) and result._dtype == self._dtype
            if not (alike and self._ndim and result._value.shape == self._value.shape):
                self._recorder.refuse("changes an array in place")
            self._recorder.overwrite(self)
        return result

    return method


def _converted(kind: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda self: self._read(kind)


def _define(name: str, as_array: Callable[..., Any], tensors_name: str = "") -> None:
    """Give stand-ins a method of arrays. They keep a tensor's own for those who expect it."""
    as_tensor = getattr(pt.TensorVariable, tensors_name or name, None)
    is_equality = name in ("__eq__", "__ne__")

    def method(self: StandIn, *args: Any, **kwargs: Any) -> Any:
        from_library = from_tensor_library()
        wants_tensor = from_library or (not is_equality and self._recorder.as_tensors)
        if not (isinstance(self, Variable) and (wants_tensor or _has_tensor((args, kwargs)))):
            return as_array(self, *args, **kwargs)
        if as_tensor is None:
            raise TypeError(f"A tensor has no {name}.")
        return as_tensor(self, *args, **kwargs)

    setattr(StandIn, name, method)


def _define_all() -> None:
    for name in (*replay.ARITHMETIC, "matmul"):
        _define(f"__r{name}__", _reflected(getattr(operator, f"__{name}__")))
        _define(f"__i{name}__", _in_place(name), f"__{name}__")
    for name in (*replay.ARITHMETIC, *replay.COMPARISONS, *replay.UNARY, "matmul", "getitem"):
        _define(f"__{name}__", _recorded(getattr(operator, f"__{name}__")))
    for kind in (bool, int, float, complex, str, operator.index):
        _define(f"__{kind.__name__}__", _converted(kind))
    _define("__round__", _recorded(round))
    for name in dir(np.ndarray):
        if not name.startswith("_") and callable(getattr(pt.TensorVariable, name, None)):
            function = getattr(np, name) if name in replay.REDUCTIONS else _method(name)
            _define(name, _recorded(function))


_define_all()
