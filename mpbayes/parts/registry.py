"""Parts as JSON-ready data, and back. Only a registered class can be built from a file."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from mpbayes.parts.part import Settings
from mpbayes.stepwise.prior import Prior

Kind = TypeVar("Kind", bound=type[Settings])

_classes: dict[str, type[Settings]] = {}
_names: dict[type, str] = {}  # also of classes that have since been defined again


class Unregistered(ValueError):
    """A part's class is not in the registry."""


def register(cls: Kind, name: str | None = None) -> Kind:
    """Let fits with this part be saved and loaded. It can be used as a decorator.

    A file holds the part's name and its `settings`, never its code. So the program that loads it
    has to register the same class first.

    Parameters
    ----------
    cls
        A subclass of `MarginModel`, `TemporalModel`, `SpatialModel` or `Family`.
    name
        That under which it is saved; by default, the class's own.

    Returns
    -------
    type
        The same class.

    Examples
    --------
    >>> @mp.extend.register
    ... class Separate(mp.Independent):
    ...     pass
    >>> mp.DiagonalVARMA(spatial=Separate()).fit(wind).save("fit.nc")
    >>> type(mp.load("fit.nc").model.spatial).__name__
    'Separate'
    """
    if not (isinstance(cls, type) and issubclass(cls, Settings)):
        raise TypeError(
            "`register` takes a subclass of MarginModel, TemporalModel, SpatialModel or Family; "
            f"got {cls!r}."
        )
    name = name or cls.__name__
    if name in _classes and not _is_redefinition(_classes[name], cls):
        raise ValueError(
            f"The name {name!r} is taken by a part in {_classes[name].__module__}. Rename the "
            f"class, or use register({cls.__name__}, name='...')."
        )
    _classes[name], _names[cls] = cls, name
    return cls


def _is_redefinition(old: type, new: type) -> bool:
    """As when a notebook's cell is run again, or its class has moved to a module."""
    if old.__module__.startswith("mpbayes."):
        return old.__module__ == new.__module__
    in_script = any(cls.__module__ in ("__main__", "<run_path>") for cls in (old, new))
    return old.__name__ == new.__name__ and (in_script or old.__module__ == new.__module__)


def to_plain(part: Settings) -> dict[str, Any]:
    """A part as its registered name and its settings."""
    if type(part) not in _names:
        raise Unregistered(
            f"{type(part).__name__} is not registered, so a file of this fit could not be loaded. "
            f"Call mpbayes.extend.register({type(part).__name__}), and save it again."
        )
    try:
        return {"class": _names[type(part)], "arguments": _encoded(part.settings())}
    except TypeError as error:
        raise ValueError(
            f"{type(part).__name__} cannot be saved: {error}. Settings may be numbers, text, "
            "arrays, Priors and other parts, or tuples, lists and dicts of those."
        ) from None


def from_plain(plain: Mapping[str, Any]) -> Any:
    """The reverse of `to_plain`."""
    name, settings = plain["class"], _decoded(plain["arguments"])
    if name not in _classes:
        raise Unregistered(
            f"This fit has the part {name!r}, which is not registered. A file holds no code, so "
            "first import the module that defines it and calls mpbayes.extend.register."
        )
    try:
        return _classes[name](**settings)
    except TypeError as error:
        raise Unregistered(
            f"The part that is registered as {name!r} does not take the saved settings "
            f"{settings} ({error}). Register the class as it was when the fit was saved."
        ) from None


def _encoded(value: Any) -> Any:
    """JSON has one kind of sequence, which stands for tuples. Other kinds are marked."""
    if isinstance(value, Settings):
        return to_plain(value)
    if isinstance(value, Prior):
        return dict(vars(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"$array": value.tolist(), "dtype": value.dtype.str}
    if isinstance(value, range):
        return {"$range": [value.start, value.stop, value.step]}
    if isinstance(value, list | tuple):
        items = [_encoded(item) for item in value]
        return items if isinstance(value, tuple) else {"$list": items}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _encoded(item) for key, item in value.items()}
    plain = value.item() if isinstance(value, np.generic) else value
    if not isinstance(plain, str | int | float | None):
        raise TypeError(f"it has a setting of type {type(value).__name__}")
    return plain


def _decoded(value: Any) -> Any:
    match value:
        case {"class": str(), "arguments": dict()}:
            return from_plain(value)
        case {"distribution": str(distribution), "parameters": dict(parameters)}:
            return Prior(distribution, **parameters)
        case {"$array": values, "dtype": dtype}:
            return np.array(values, dtype)
        case {"$range": ends}:
            return range(*ends)
        case {"$list": items}:
            return [_decoded(item) for item in items]
        case dict():
            return {key: _decoded(item) for key, item in value.items()}
        case list():
            return tuple(_decoded(item) for item in value)
    return value
