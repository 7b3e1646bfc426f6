"""The command line: its flags, and how it reports."""

import argparse
import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mpbayes as mp
from mpbayes import commands, flags

_INTERRUPTED = 130
_FAMILIES = ["sinh_arcsinh", "gamma", "weibull", "gev", "extended_gpd"]


def run() -> None:
    """The program itself, which is `main` with a quick exit."""
    status = main()
    if status == _INTERRUPTED:
        sys.stdout.flush()
        os._exit(status)  # Python would wait for threads, and one may be compiling
    gc.freeze()  # searching PyMC's objects for garbage would take half a second
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", mp.FitWarning)
            warnings.showwarning = _show_warning
            arguments.command(arguments)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"mpbayes: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("mpbayes: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"mpbayes: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mpbayes", description=mp.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mpbayes {mp.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Any, loads: bool = False, writes: str = "") -> argparse.ArgumentParser:
        text = function.__doc__
        sub = subparsers.add_parser(
            function.__name__, help=text, description=text, allow_abbrev=False
        )
        sub.set_defaults(command=function)
        if loads:
            sub.add_argument("fit", type=Path, metavar="FIT", help="a saved fit")
        if writes:
            sub.add_argument("-o", "--output", required=True, type=Path, help=writes)
        return sub

    def add_covariates(sub: argparse.ArgumentParser) -> None:
        sub.add_argument(
            "--covariate",
            action="append",
            default=[],
            metavar="FILE[:VAR]",
            help="a term of the mean that varies with time; may be repeated",
        )

    def add_scheduler(sub: argparse.ArgumentParser) -> None:
        text = "work on Dask: a scheduler's address, or 'threads' for this machine"
        sub.add_argument("--scheduler", metavar="ADDRESS", help=text)

    fit = command(commands.fit, writes="the saved fit (netCDF)")
    fit.add_argument("files", nargs="+", metavar="FILE", help="members, or parts of a record")
    fit.add_argument("--var", action="append", help="the variable; repeat it to fit several")
    fit.add_argument("--stations", type=Path, metavar="FILE", help="a table of station positions")
    fit.add_argument(
        "--columns",
        action="append",
        type=_role,
        metavar="ROLE=NAME",
        help="which column is which, as in time=Datum or station=Site+POC; may be repeated",
    )
    fit.add_argument("--header", metavar="NAMES", help="for a table without one: date,rain,wind")
    fit.add_argument("--missing", action="append", metavar="CODE", help="as in --missing=-9999")
    fit.add_argument("--date-format", metavar="FORMAT", help="of a table, such as %%d/%%m/%%Y")
    fit.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="of a table: . or ,")
    fit.add_argument("--encoding", help="of a table, such as cp1250")
    fit.add_argument("-p", "--p", type=_orders, default=1, help="AR order, or 0-3 to select (1)")
    fit.add_argument("-q", "--q", type=_orders, default=0, help="MA order, or 0-2 to select (0)")
    fit.add_argument(
        "--criterion", choices=["bic", "aic", "aicc"], default="bic", help="for orders"
    )
    fit.add_argument("--modes", metavar="N", help="fit CoupledAR, with so many modes or 'auto'")
    fit.add_argument("--trend", action="store_true", help="add a linear trend to the mean")
    fit.add_argument("--no-constant", action="store_true", help="leave out the mean's constant")
    fit.add_argument(
        "--harmonics", type=_cycles, default=0, metavar="N", help="yearly ones, or year=3,day=2"
    )
    fit.add_argument("--period", type=float, help="of the harmonics, in steps (default a year)")
    fit.add_argument(
        "--variance-harmonics", type=_cycles, default=0, metavar="N", help="seasonal variance"
    )
    add_covariates(fit)
    fit.add_argument(
        "--seasonal",
        action="append",
        type=_harmonics,
        metavar="NAME=N",
        help="harmonics in a covariate's coefficient, the trend or phi; may be repeated",
    )
    fit.add_argument(
        "--variance-covariate",
        action="append",
        metavar="NAME",
        help="one that the sd follows, or trend",
    )
    fit.add_argument(
        "--margin",
        action="append",
        type=_family,
        metavar="[VAR=]FAMILY",
        help=f"each site's distribution, if not normal: {', '.join(_FAMILIES)}",
    )
    fit.add_argument("--zeros", action="store_true", help="give 0 a probability, as for dry days")
    fit.add_argument(
        "--pool", metavar="NAMES", help="to smooth over space, as in shape,phi; or none"
    )
    fit.add_argument(
        "--spatial",
        choices=["auto", *flags.SPATIAL],
        default="auto",
        help="the innovation model (default: one that suits the data)",
    )
    fit.add_argument("--seasonal-spatial", action="store_true", help="let that vary by month")
    fit.add_argument("--kappa", type=float, help="fix the Matérn smoothness")
    fit.add_argument("--no-nugget", action="store_true", help="leave out the Matérn nugget")
    fit.add_argument(
        "--neighbors", type=int, metavar="N", help="of a Matérn or nonstationary model"
    )
    fit.add_argument("--coherence", choices=["constant", "latitude"], help="of the axial model")
    fit.add_argument("--plots", type=Path, metavar="DIR", help="write the figures that apply")
    fit.add_argument("--include-data", action="store_true", help="save the data with the fit")
    fit.add_argument("--workers", type=int, metavar="N", help="threads (default one a core)")
    add_scheduler(fit)
    fit.add_argument(
        "--checkpoint", type=Path, metavar="DIR", help="keep finished work, and resume"
    )
    fit.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    command(commands.summary, loads=True)

    simulate = command(
        commands.simulate,
        loads=True,
        writes="the runs (netCDF, or .zarr); {member} in it gives each a file",
    )
    simulate.add_argument("--members", type=int, metavar="N", help="runs to draw (default 1)")
    simulate.add_argument("--steps", type=int, metavar="N", help="from the data's first step")
    simulate.add_argument("--seed", type=int, help="makes the runs repeatable")
    add_covariates(simulate)
    add_scheduler(simulate)

    forecast = command(commands.forecast, loads=True, writes="the forecast (netCDF)")
    forecast.add_argument("--steps", required=True, type=int, metavar="N", help="after the data")
    forecast.add_argument("--draws", type=int, default=0, metavar="N", help="joint draws to add")
    forecast.add_argument("--seed", type=int, help="makes the draws repeatable")
    forecast.add_argument("--quantiles", nargs="+", type=float, metavar="Q", help="to add")
    add_covariates(forecast)

    quantile = command(commands.quantile, loads=True, writes="the levels (netCDF)")
    quantile.add_argument("q", nargs="+", type=float, metavar="Q", help="0.98 is 1 in 50")
    add_covariates(quantile)

    demo = command(commands.demo)
    demo.add_argument("-o", "--output", type=Path, default=Path("mpbayes-demo.png"), help="figure")
    demo.add_argument("--seed", type=int, default=1, help="of the simulation (default 1)")
    demo.add_argument(
        "--size",
        nargs=3,
        type=int,
        default=[95, 192, 288],
        metavar=("YEARS", "LATS", "LONS"),
        help="default 95 192 288, as in the paper",
    )
    return parser


def _role(text: str) -> dict[str, list[str]]:
    """One or more of ROLE=NAME, separated by commas."""
    pairs = [part.partition("=") for part in re.split(r",\s*(?=\w+=)", text)]
    if not all(sign for _, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME, such as time=Datum; got {text!r}")
    return {role: names.split("+") if names else [] for role, _, names in pairs}


def _family(text: str) -> tuple[str, str]:
    variable, _, family = text.rpartition("=")
    if family not in _FAMILIES:
        raise argparse.ArgumentTypeError(f"expected one of {', '.join(_FAMILIES)}; got {family!r}")
    return variable, family


def _harmonics(text: str) -> tuple[str, int]:
    name, _, count = text.rpartition("=")
    if not (name and count.isdigit()):
        raise argparse.ArgumentTypeError(f"expected NAME=N, such as phi=2; got {text!r}")
    return name, int(count)


def _cycles(text: str) -> int | dict[str, int]:
    return int(text) if text.isdigit() else dict(map(_harmonics, text.split(",")))


def _orders(text: str) -> int | list[int]:
    """One order, a span such as 0-3, or a list such as 1,2,12."""
    if not re.fullmatch(r"\d+(-\d+|(,\d+)*)", text):
        raise argparse.ArgumentTypeError(
            f"expected an order such as 2, 0-3 or 1,2,12; got {text!r}"
        )
    first, *rest = map(int, re.split("[-,]", text))
    if not rest:
        return first
    return list(range(first, rest[0] + 1)) if "-" in text else [first, *rest]
