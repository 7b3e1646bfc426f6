"""Every public call is in the reference, with its arguments, its result and a working example."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from helpers import flags_allowed

import mpbayes as mp
from mpbayes.stepwise.result import PlanFit
from mpbayes.varma.plotting.plots import Plots

PAGE = (Path(__file__).parent.parent / "docs/api.rst").read_text(encoding="utf-8")
CALLS = {name: getattr(mp, name) for name in mp.__all__ if name not in ("Fit", "extend")}
CALLS |= {"register": mp.extend.register, "check_part": mp.extend.check_part}
for owner in (mp.DiagonalVARMA, mp.Fit, Plots, mp.Plan, mp.Step, PlanFit):
    methods = inspect.getmembers(owner, inspect.isfunction)
    CALLS |= {call.__qualname__: call for name, call in methods if not name.startswith("_")}

pytestmark = pytest.mark.xdist_group("docstrings")


def run(text, name, names):
    test, report = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
    with flags_allowed():
        outcome = doctest.DocTestRunner(verbose=False).run(
            test, out=report.append, clear_globs=False
        )
    assert outcome.attempted, f"{name} has no example"
    assert not outcome.failed, "".join(report)
    return test.globs


def section(call, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(\n\n\w+\n-+|\Z)", inspect.getdoc(call), re.S | re.M)
    return found[1] if found else ""


@pytest.fixture(scope="module")
def names():
    return run(PAGE, "api.rst", {})


@pytest.mark.parametrize("name", CALLS)
def test_the_example(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    run(section(CALLS[name], "Examples"), name, names)
    plt.close("all")


@pytest.mark.parametrize("name", sorted(set(CALLS) - {"ARMASeries", "FitWarning"}))
def test_the_arguments_and_the_result_are_described(name):
    call, signature = CALLS[name], inspect.signature(CALLS[name])
    heads = re.findall(r"^\S.*", section(call, "Parameters"), re.M)
    assert set(re.findall(r"\w+", " ".join(heads))) == set(signature.parameters) - {"self"}
    if inspect.isfunction(call) and signature.return_annotation is not None:
        assert section(call, "Returns")


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^   (\w+)$", PAGE, re.M))
    assert listed == {*mp.__all__, *mp.extend.__all__} - {"extend"}
