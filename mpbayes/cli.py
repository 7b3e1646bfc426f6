"""The command line. Heavy modules are imported only by the command that needs them."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mpbayes as mp

_SPATIAL = {
    "axial": "AxiallySymmetric",
    "matern": "Matern",
    "nonstationary": "Nonstationary",
    "unstructured": "Unstructured",
    "independent": "Independent",
}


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
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"mpbayes: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mpbayes", description=mp.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mpbayes {mp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Any) -> argparse.ArgumentParser:
        text = function.__doc__
        sub = commands.add_parser(
            function.__name__[1:], help=text, description=text, allow_abbrev=False
        )
        sub.set_defaults(command=function)
        return sub

    def add_covariates(sub: argparse.ArgumentParser) -> None:
        sub.add_argument(
            "--covariate",
            action="append",
            default=[],
            metavar="FILE[:VAR]",
            help="a term of the mean that varies with time; may be repeated",
        )

    fit = command(_fit)
    fit.add_argument("files", nargs="+", metavar="FILE", help="members, or parts of a record")
    fit.add_argument("--var", help="the variable, if the files hold several")
    fit.add_argument("--stations", type=Path, metavar="FILE", help="a table of station positions")
    fit.add_argument("--missing", action="append", metavar="CODE", help="as in --missing=-9999")
    fit.add_argument("--date-format", metavar="FORMAT", help="of a table, such as %%d/%%m/%%Y")
    fit.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="of a table: . or ,")
    fit.add_argument("--encoding", help="of a table, such as cp1250")
    fit.add_argument("-o", "--output", required=True, type=Path, help="the saved fit (netCDF)")
    fit.add_argument("-p", "--p", type=_orders, default=1, help="AR order, or 0-3 to select (1)")
    fit.add_argument("-q", "--q", type=_orders, default=0, help="MA order, or 0-2 to select (0)")
    fit.add_argument(
        "--criterion", choices=["bic", "aic", "aicc"], default="bic", help="for orders"
    )
    fit.add_argument("--trend", action="store_true", help="add a linear trend to the mean")
    fit.add_argument("--no-constant", action="store_true", help="leave out the mean's constant")
    fit.add_argument("--harmonics", type=int, default=0, metavar="N", help="seasonal harmonics")
    fit.add_argument("--period", type=float, help="of the harmonics, in steps (default a year)")
    fit.add_argument(
        "--variance-harmonics", type=int, default=0, metavar="N", help="seasonal variance"
    )
    add_covariates(fit)
    fit.add_argument(
        "--spatial",
        choices=["auto", *_SPATIAL],
        default="auto",
        help="the innovation model (default: one that suits the data)",
    )
    fit.add_argument("--kappa", type=float, help="fix the Matérn smoothness")
    fit.add_argument("--no-nugget", action="store_true", help="leave out the Matérn nugget")
    fit.add_argument(
        "--neighbors", type=int, metavar="N", help="of a Matérn or nonstationary model"
    )
    fit.add_argument("--coherence", choices=["constant", "latitude"], help="of the axial model")
    fit.add_argument("--include-data", action="store_true", help="save the data with the fit")
    fit.add_argument("--workers", type=int, metavar="N", help="threads (default one a core)")
    fit.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    summary = command(_summary)
    summary.add_argument("fit", type=Path, metavar="FIT", help="a saved fit")

    simulate = command(_simulate)
    simulate.add_argument("fit", type=Path, metavar="FIT", help="a saved fit")
    simulate.add_argument("-o", "--output", required=True, type=Path, help="the runs (netCDF)")
    simulate.add_argument("--members", type=int, metavar="N", help="runs to draw (default 1)")
    simulate.add_argument("--steps", type=int, metavar="N", help="from the data's first step")
    simulate.add_argument("--seed", type=int, help="makes the runs repeatable")
    add_covariates(simulate)

    forecast = command(_forecast)
    forecast.add_argument("fit", type=Path, metavar="FIT", help="a saved fit")
    forecast.add_argument("-o", "--output", required=True, type=Path, help="the forecast (netCDF)")
    forecast.add_argument("--steps", required=True, type=int, metavar="N", help="after the data")
    forecast.add_argument("--draws", type=int, default=0, metavar="N", help="joint draws to add")
    forecast.add_argument("--seed", type=int, help="makes the draws repeatable")
    add_covariates(forecast)

    demo = command(_demo)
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


def _fit(arguments: argparse.Namespace) -> None:
    """Fit a model to data files, and save it."""
    _check_output(arguments, [*arguments.files, *filter(None, [arguments.stations])])
    temporal = mp.ARMA(
        p=arguments.p,
        q=arguments.q,
        criterion=arguments.criterion,
        constant=not arguments.no_constant,
        trend=arguments.trend,
        harmonics=arguments.harmonics,
        period=arguments.period,
        variance_harmonics=arguments.variance_harmonics,
    )
    data = mp.read(
        arguments.files,
        arguments.var,
        stations=arguments.stations,
        missing=arguments.missing,
        date_format=arguments.date_format,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
    )
    model = mp.DiagonalVARMA(temporal, _spatial(arguments, data))
    fit = model.fit(
        data,
        covariates=_covariates(arguments),
        progressbar=not arguments.quiet,
        workers=arguments.workers,
    )
    fit.save(arguments.output, include_data=arguments.include_data)
    if not arguments.quiet:
        print(f"{fit}\n\nWrote {arguments.output}")


def _summary(arguments: argparse.Namespace) -> None:
    """Describe a saved fit."""
    fit = mp.load(arguments.fit)
    print(f"{fit}\n\n{fit.summary().iloc[:, -2:].rename_axis(None).to_string()}")


def _simulate(arguments: argparse.Namespace) -> None:
    """Draw new runs from a saved fit."""
    from mpbayes.data.write import write_netcdf

    _check_output(arguments, [arguments.fit])
    runs = mp.load(arguments.fit).simulate(
        arguments.members,
        seed=arguments.seed,
        time=arguments.steps,
        covariates=_covariates(arguments),
    )
    write_netcdf(runs.to_dataset(name=runs.name or "simulated"), arguments.output)
    print(f"Wrote {arguments.output}: {dict(runs.sizes)}")


def _forecast(arguments: argparse.Namespace) -> None:
    """Forecast the steps after the data, from a saved fit."""
    from mpbayes.data.write import write_netcdf

    _check_output(arguments, [arguments.fit])
    forecast = mp.load(arguments.fit).forecast(
        arguments.steps,
        covariates=_covariates(arguments),
        draws=arguments.draws,
        seed=arguments.seed,
    )
    write_netcdf(forecast, arguments.output)
    print(f"Wrote {arguments.output}: {dict(forecast.sizes)}")


def _demo(arguments: argparse.Namespace) -> None:
    """Simulate a global field, fit it, and compare the estimates with the truth."""
    from mpbayes import demo

    _check_output(arguments, [])
    demo.run(tuple(arguments.size), arguments.seed, arguments.output)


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


def _spatial(arguments: argparse.Namespace, data: Any) -> Any:
    from mpbayes.data.panel import as_panel
    from mpbayes.varma.choice import suited_to

    given = {name: getattr(arguments, name) for name in ("kappa", "neighbors", "coherence")}
    options = {name: value for name, value in given.items() if value is not None}
    options |= {"nugget": False} if arguments.no_nugget else {}
    name = arguments.spatial
    if name == "auto":
        if not options:
            return suited_to(as_panel(data))
        name = "axial" if "coherence" in options else "matern"
    model = getattr(mp, _SPATIAL[name])
    if foreign := set(options) - set(model()._arguments()):
        raise ValueError(f"The {name} model has no setting {foreign.pop()!r}. Leave that flag out.")
    return model(**options)


def _covariate_sources(arguments: argparse.Namespace) -> list[tuple[str, str | None]]:
    return [
        (text, None) if ":" not in text or Path(text).exists() else tuple(text.rsplit(":", 1))
        for text in getattr(arguments, "covariate", [])
    ]


def _covariates(arguments: argparse.Namespace) -> dict[str, Any] | None:
    series = [mp.read(path, var=var) for path, var in _covariate_sources(arguments)]
    named = {str(array.name): array for array in series}
    if len(named) < len(series):
        raise ValueError("Two covariates have the same name. Rename one variable in its file.")
    return named or None


def _check_output(arguments: argparse.Namespace, inputs: list[Any]) -> None:
    """Refuse a bad output before the work is done."""
    from mpbayes.data.read import expand
    from mpbayes.data.write import check_writable

    inputs = [*inputs, *(path for path, _ in _covariate_sources(arguments))]
    check_writable(arguments.output, [file for given in inputs for file in expand(given)])
