"""Models as JSON-ready data, and back. Only the classes listed here can be built from a file."""

from typing import Any

from mpbayes.spatial.axial import AxiallySymmetric
from mpbayes.spatial.independent import Independent
from mpbayes.spatial.matern import Matern
from mpbayes.spatial.nonstationary import Nonstationary
from mpbayes.spatial.unstructured import Unstructured
from mpbayes.stepwise.prior import Prior
from mpbayes.temporal.arma import ARMA

_CLASSES = {
    cls.__name__: cls
    for cls in (ARMA, AxiallySymmetric, Independent, Matern, Nonstationary, Unstructured)
}


def to_plain(part: Any) -> dict[str, Any]:
    """A temporal or spatial model as its class's name and its arguments."""
    arguments = part._arguments()
    if arguments.get("priors"):
        arguments["priors"] = {name: p._to_dict() for name, p in arguments["priors"].items()}
    return {"class": type(part).__name__, "arguments": arguments}


def from_plain(plain: dict[str, Any]) -> Any:
    """The reverse of `to_plain`."""
    arguments = dict(plain["arguments"])
    if arguments.get("priors"):
        arguments["priors"] = {
            name: Prior(prior["distribution"], **prior["parameters"])
            for name, prior in arguments["priors"].items()
        }
    return _CLASSES[plain["class"]](**arguments)
