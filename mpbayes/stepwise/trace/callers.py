"""Whose code is running, and which way a user's function went."""

import linecache
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

Path = dict[tuple[CodeType, int], int]  # the instructions that ran, each with its line

_TENSOR_LIBRARIES = {"pytensor", "pymc", "pymc_extras", "mpbayes"}
_LIBRARIES = {"numpy", "scipy", "pandas", "xarray", *_TENSOR_LIBRARIES, *sys.stdlib_module_names}
_LONGEST_FOLLOWED = 200_000  # instructions, as following slows a long loop down thirtyfold


def _package(frame: FrameType | None) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0] if frame else ""


def from_tensor_library() -> bool:
    """Whether the caller's caller expects a tensor."""
    return _package(sys._getframe(2)) in _TENSOR_LIBRARIES


def from_user() -> bool:
    """Whether the caller's caller is the user's own code."""
    return _package(sys._getframe(2)) not in _LIBRARIES


def users_line(error: BaseException | None = None) -> str:
    """The innermost line of the user's code that is running, or that led to an error."""
    frame: FrameType | None = sys._getframe()
    places: list[tuple[FrameType, int]] = []
    link = error.__traceback__ if error else None
    while link:
        places, link = [(link.tb_frame, link.tb_lineno), *places], link.tb_next
    while frame and error is None:
        places, frame = [*places, (frame, frame.f_lineno)], frame.f_back
    own = [(frame.f_code, line) for frame, line in places if _package(frame) not in _LIBRARIES]
    written = [place for place in own if "-packages" not in place[0].co_filename]
    return describe_line(*(written or own)[0]) if own else "it"


def describe_line(code: CodeType, number: int) -> str:
    source = linecache.getline(code.co_filename, number).strip()
    return f"line {number}" + (f" (`{source}`)" if source else "")


@contextmanager
def following() -> Iterator[Path]:
    """Notes the way through the user's code. No value shows a branch that changes nothing here."""
    path: Path = {}
    callers, budget = {"mpbayes"}, _LONGEST_FOLLOWED

    def on_call(frame: FrameType, *_: Any) -> Any:
        package = _package(frame)
        if package in _LIBRARIES or not (package in callers or _package(frame.f_back) in callers):
            return None  # also for a helper of PyMC's, which treats constants and inputs apart
        callers.add(package)
        frame.f_trace_opcodes = True
        return on_instruction

    def on_instruction(frame: FrameType, event: str, _: Any) -> Any:
        nonlocal budget
        if event in ("opcode", "line"):
            path.setdefault((frame.f_code, frame.f_lasti), frame.f_lineno)
        if (budget := budget - 1) < 0:
            frame.f_trace_opcodes = False  # its lines are still followed
        return on_instruction

    before = sys.gettrace()
    sys._getframe().f_trace_opcodes = True  # Python 3.12 must be told before tracing begins
    sys.settrace(on_call)
    try:
        yield path
    finally:
        sys.settrace(before)


def parting(one: Path, other: Path) -> str:
    """The last line that two paths share."""
    last = None
    for mine, theirs in zip(one, other, strict=False):
        if mine != theirs:
            break
        last = mine
    return describe_line(last[0], one[last]) if last else "it"
