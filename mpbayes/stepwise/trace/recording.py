"""Stand-ins for a subset's arrays, which let a model be built once and serve many subsets.

To the user's code, a stand-in is a NumPy array: each call on it is made on one subset's values,
and recorded as a `Recipe`. To PyMC and PyTensor it is a tensor, which becomes an input of the
graph. A value that leaves for Python, as in ``if`` or ``len``, is given out with a `Guard`. The
model then serves just those subsets for which every guard holds.
"""

import linecache
import operator
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from mpbayes.stepwise.trace import replay
from mpbayes.stepwise.trace.replay import (
    Guard,
    Recipe,
    Replay,
    form,
    leaves,
    length,
    mapped,
    tensor_dtype,
)

_TENSOR_LIBRARIES = ("pytensor.", "pymc.", "pymc_extras.", "mpbayes.")
_OTHER_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", *_TENSOR_LIBRARIES)
_MOST_UNPACKED = 32  # entries of a repeated array that a loop may take one by one


def placeholder(dtype: Any, shape: tuple[int, ...], name: str | None = None) -> Any:
    """A tensor of symbolic size, so that one compiled function serves data of any size."""
    return pt.tensor(name, dtype=str(dtype), shape=[1 if n == 1 else None for n in shape])


class Recorder:
    """Collects the guards of one build. With ``as_tensors``, the user's code too sees tensors."""

    def __init__(self, subsets: Replay, as_tensors: bool = False) -> None:
        self.subsets, self.as_tensors = subsets, as_tensors
        self.guards: list[Guard] = []
        self.bytes_each = 0  # of the results that differ by subset

    def stand_in(self, recipe: Recipe, value: Any, repeated: bool) -> Any:
        """For an array or a tuple of them. Any other value is guarded, and given as it is."""
        if isinstance(value, tuple | list) and any(form(each) for each in value):
            self.read(Recipe(len, (recipe,)), len(value))
            parts = (Recipe(operator.getitem, (recipe, k)) for k in range(len(value)))
            found = [self.stand_in(*pair, repeated) for pair in zip(parts, value, strict=True)]
            return value._make(found) if hasattr(value, "_make") else type(value)(found)
        if not (type(value) is np.ndarray or isinstance(value, np.generic)):
            return self.read(recipe, value)
        if isinstance(value, np.ndarray):
            value = value.view()
            value.flags.writeable = False  # a change in place would go unrecorded
        made: StandIn
        if value.dtype.kind in "biuf":
            made = TensorStandIn(placeholder(tensor_dtype(value.dtype), value.shape).type, None)
        else:
            made = StandIn()
        made._recorder, made._recipe, made._value, made._repeated = self, recipe, value, repeated
        self.bytes_each += value.nbytes * repeated
        return made

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        values = mapped((args, kwargs), StandIn, lambda each: each._value)
        result = function(*values[0], **values[1])
        # Copies, in case the model goes on to change an array of its own.
        kept = mapped((args, kwargs), np.ndarray, np.ndarray.copy)
        recipe = Recipe(function, *mapped(kept, StandIn, lambda each: each._recipe))
        repeated = any(each._repeated for each in leaves((args, kwargs), StandIn))
        return self.stand_in(recipe, result, repeated)

    def read(self, recipe: Recipe, value: Any) -> Any:
        """Give Python a value, and note that the model may depend on it."""
        self.guards.append(Guard(recipe, mapped(value, np.ndarray, np.ndarray.copy), _line()))
        return mapped(value, np.ndarray, np.ndarray.copy)


def _line() -> str:
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith(_OTHER_LIBRARIES):
        frame = frame.f_back
    return describe_line(frame.f_code.co_filename, frame.f_lineno) if frame else ""


def describe_line(file: str, number: int) -> str:
    source = linecache.getline(file, number).strip()
    return f"line {number}" + (f" (`{source}`)" if source else "")


def _from_tensor_library() -> bool:
    """Whether the caller's caller expects a tensor."""
    return sys._getframe(2).f_globals.get("__name__", "").startswith(_TENSOR_LIBRARIES)


def _has_tensor(nested: Any) -> bool:
    return any(not isinstance(each, StandIn) for each in leaves(nested, Variable))


class StandIn:
    """For dates and text, which no tensor can hold."""

    _recorder: Recorder
    _recipe: Recipe
    _value: Any
    _repeated: bool

    def _read(self, function: Callable[[Any], Any] | None = None) -> Any:
        if function is None:
            return self._recorder.read(self._recipe, self._value)
        return self._recorder.read(Recipe(function, (self._recipe,)), function(self._value))

    def _acts_as_tensor(self, from_library: bool) -> bool:
        return isinstance(self, Variable) and (from_library or self._recorder.as_tensors)

    @property
    def ndim(self) -> int:
        return int(self._value.ndim)

    @property
    def dtype(self) -> Any:
        dtype = self._value.dtype
        return dtype.name if self._acts_as_tensor(_from_tensor_library()) else dtype

    @property
    def shape(self) -> Any:
        """Plain numbers, except for lengths that differ between the subsets."""
        if self._acts_as_tensor(_from_tensor_library()):
            return pt.shape(self)
        shapes = self._recorder.subsets.column(Recipe(np.shape, (self._recipe,)))
        seen = {s for s in shapes.values if isinstance(s, tuple)} if shapes.repeated else set()
        lengths = []
        for axis, own in enumerate(self._value.shape):
            varies = any(shape[axis : axis + 1] != (own,) for shape in seen)
            lengths.append(self._recorder.call(length if varies else np.size, self, axis))
        return tuple(lengths)

    @property
    def size(self) -> Any:
        if self._acts_as_tensor(_from_tensor_library()):
            return pt.prod(pt.shape(self)) if self.ndim != 1 else pt.shape(self)[0]
        varies = not self._recorder.subsets.column(self._recipe).stacked and self._repeated
        return self._recorder.call(length if varies else np.size, self)

    @property
    def T(self) -> Any:
        if self._acts_as_tensor(_from_tensor_library()):
            return pt.transpose(self)
        return self._recorder.call(np.transpose, self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._read(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if _has_tensor(args):
            return getattr(pt, ufunc.__name__)(*args)
        if "out" in kwargs or method == "at":  # it writes into the caller's own array
            return _on_values(getattr(ufunc, method), args, kwargs)
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self._recorder.call(function, *args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if _has_tensor((args, kwargs)):
            return function._implementation(*args, **kwargs)
        if "out" in kwargs or function in (
            np.copyto,
            np.put,
            np.place,
            np.putmask,
            np.fill_diagonal,
        ):
            return _on_values(function, args, kwargs)
        return self._recorder.call(function, *args, **kwargs)

    def __len__(self) -> int:
        if self._acts_as_tensor(_from_tensor_library()):
            raise TypeError("A tensor has no len().")
        return self._read(len)

    def __iter__(self) -> Iterator[Any]:
        unpacked = self._repeated and len(self._value) <= _MOST_UNPACKED
        if _from_tensor_library() or not unpacked:  # PyMC iterates over coords
            return iter(self._read())
        return (self._recorder.call(operator.getitem, self, k) for k in range(self._read(len)))

    def __contains__(self, item: Any) -> bool:
        return self._recorder.call(operator.contains, self, item)

    def __hash__(self) -> int:
        if self._value.ndim or self._acts_as_tensor(_from_tensor_library()):
            return object.__hash__(self)
        return hash(self._read())

    def __format__(self, specification: str) -> str:
        if self._acts_as_tensor(_from_tensor_library()):
            return "data"
        return format(self._read(), specification)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or _from_tensor_library() or not hasattr(self._value, name):
            raise AttributeError(f"An array of the data has no attribute {name!r}.")
        if callable(getattr(self._value, name)):
            return lambda *args, **kwargs: self._recorder.call(_method(name), self, *args, **kwargs)
        return self._recorder.call(operator.attrgetter(name), self)


class TensorStandIn(StandIn, pt.TensorVariable):
    def clone(self, **kwargs: Any) -> Any:
        copy = self.type(kwargs.get("name", self.name))
        copy.tag.stands_for = self
        return copy

    def __repr__(self, firstPass: bool = True) -> str:
        return f"<data of one subset: {self.type}>"


def _on_values(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    if (isinstance(args[0], StandIn) and "out" not in kwargs) or leaves(kwargs.get("out"), StandIn):
        raise TypeError("An array of the data cannot be changed in place.")
    args, kwargs = mapped((args, kwargs), StandIn, StandIn._read)
    return function(*args, **kwargs)


def _method(name: str) -> Callable[..., Any]:
    return lambda array, *args, **kwargs: getattr(array, name)(*args, **kwargs)


def _reflected(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda self, other: self._recorder.call(function, other, self)


def _recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: self._recorder.call(function, self, *args, **kwargs)


def _converted(kind: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda self: self._read(kind)


def _define(name: str, as_array: Callable[..., Any]) -> None:
    """Give stand-ins a method of arrays. They keep a tensor's own for those who expect it."""
    as_tensor = getattr(pt.TensorVariable, name, None)
    is_equality = name in ("__eq__", "__ne__")

    def method(self: StandIn, *args: Any, **kwargs: Any) -> Any:
        from_library = _from_tensor_library()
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
    for name in (*replay.ARITHMETIC, *replay.COMPARISONS, *replay.UNARY, "matmul", "getitem"):
        _define(f"__{name}__", _recorded(getattr(operator, f"__{name}__")))
    for kind in (bool, int, float, str, operator.index):
        _define(f"__{kind.__name__}__", _converted(kind))
    _define("__round__", _recorded(round))
    for name in dir(np.ndarray):
        if not name.startswith("_") and callable(getattr(pt.TensorVariable, name, None)):
            function = getattr(np, name) if name in replay.REDUCTIONS else _method(name)
            _define(name, _recorded(replay.cast if name == "astype" else function))


_define_all()
