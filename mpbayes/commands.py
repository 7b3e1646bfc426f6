"""What each command does. Heavy modules are imported only by the command that needs them."""

import argparse
import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mpbayes as mp
from mpbayes import flags


def fit(arguments: argparse.Namespace) -> None:
    """Fit a model to data files, and save it."""
    from mpbayes.compute.threads import using_workers
    from mpbayes.data.codes import mask_codes
    from mpbayes.io.panels import as_panel

    _check_output(arguments, [*arguments.files, *filter(None, [arguments.stations])])
    if arguments.plots:
        _make_folder(arguments.plots)
    covariates, names = _covariates(arguments), arguments.var or [None]
    temporal, margin = flags.site_models(arguments, list(covariates or ()))
    with _scheduled(arguments.scheduler), using_workers(arguments.workers):
        data = mp.read(
            arguments.files,
            names if len(names) > 1 else names[0],
            stations=arguments.stations,
            missing=arguments.missing,
            date_format=arguments.date_format,
            decimal=arguments.decimal,
            encoding=arguments.encoding,
            header=arguments.header and arguments.header.split(","),
            chunks=arguments.scheduler and "auto",
            columns={k: v for given in arguments.columns or () for k, v in given.items()},
        )
        if arguments.scheduler and not data.chunks:  # a table
            data = data.chunk()
        panel = as_panel(data)
        # A lazy read has not seen the values, and the flag must not change the answer.
        if arguments.scheduler and arguments.missing is None:
            if len(names) > 1:
                codes = {name: panel.of_variable(name).codes for name in names}
                masked = {k: mask_codes(data[k], None, suspected=v) for k, v in codes.items() if v}
                panel = as_panel(data.assign(masked)) if masked else panel
            elif suspected := panel.codes:
                panel = as_panel(mask_codes(data, None, suspected=suspected))
        model = mp.DiagonalVARMA(temporal, flags.spatial_model(arguments, panel), margin)
        fit = model.fit(
            panel,
            covariates=covariates,
            progressbar=not arguments.quiet,
            checkpoint=arguments.checkpoint,
        )
        fit.save(arguments.output, include_data=arguments.include_data)
        figures, reasons = _write_figures(fit, arguments.plots) if arguments.plots else ([], [])
    if not arguments.quiet:
        written = [f"Wrote {path}" for path in [arguments.output, *figures]]
        print(f"{fit}\n", *written, *reasons, sep="\n")


def summary(arguments: argparse.Namespace) -> None:
    """Describe a saved fit."""
    fit = mp.load(arguments.fit)
    print(f"{fit}\n\n{fit.summary().iloc[:, -2:].rename_axis(None).to_string()}")


def _built_in(path: str) -> "mp.Fit":
    if not isinstance(fit := mp.load(path), mp.Fit):
        raise ValueError(
            f"{path} holds the result of your own plan, whose code is not in the file. In Python, "
            "use mpbayes.load(path, data=..., plan=...)."
        )
    return fit


def simulate(arguments: argparse.Namespace) -> None:
    """Draw new runs from a saved fit."""
    _check_output(arguments, [arguments.fit])
    with _scheduled(arguments.scheduler):
        runs = _built_in(arguments.fit).simulate(
            arguments.members,
            seed=arguments.seed,
            time=arguments.steps,
            covariates=_covariates(arguments),
            chunks="auto" if find_spec("dask") else None,  # so that no ensemble is too large
        )
        _write(runs, arguments.output, "simulated")


def forecast(arguments: argparse.Namespace) -> None:
    """Forecast the steps after the data, from a saved fit."""
    _check_output(arguments, [arguments.fit])
    forecast = _built_in(arguments.fit).forecast(
        arguments.steps,
        covariates=_covariates(arguments),
        draws=arguments.draws,
        seed=arguments.seed,
        quantiles=arguments.quantiles,
    )
    _write(forecast, arguments.output, "forecast")


def quantile(arguments: argparse.Namespace) -> None:
    """Give each site's quantiles, such as return levels, from a saved fit."""
    _check_output(arguments, [arguments.fit])
    levels = _built_in(arguments.fit).quantile(arguments.q, covariates=_covariates(arguments))
    _write(levels, arguments.output, "level")


def demo(arguments: argparse.Namespace) -> None:
    """Simulate a global field, fit it, and compare the estimates with the truth."""
    from mpbayes.demo import run

    _check_output(arguments, [])
    run(tuple(arguments.size), arguments.seed, arguments.output)


@contextmanager
def _scheduled(address: str | None) -> Iterator[None]:
    """With Dask's work going to this scheduler."""
    from mpbayes.compute.tasks import require_dask

    if address in (None, "threads"):
        if address:
            require_dask("--scheduler")
        yield
        return
    distributed = require_dask("--scheduler", "distributed")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that it prints "
            "when it starts, such as tcp://127.0.0.1:8786."
        ) from None
    with client, client.as_current():
        if not client.nthreads():
            print("mpbayes: waiting for the scheduler's first worker", file=sys.stderr)
        yield


def _write(values: Any, path: Path, unnamed: str) -> None:
    """A Dataset, or a DataArray under its own name or else ``unnamed``."""
    if not hasattr(values, "data_vars"):
        values.name = values.name or unnamed
    written = mp.write(values, path)
    files = path if len(written) == 1 else f"{len(written)} files from {written[0]} on"
    print(f"Wrote {files}: {dict(values.sizes)}")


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


def _write_figures(fit: Any, folder: Path) -> tuple[list[Path], list[str]]:
    """Each figure as a PNG file. Returns their paths, and why any are missing."""
    import matplotlib.pyplot as plt

    from mpbayes.io.files import atomically
    from mpbayes.varma.plotting.plots import FIGURES

    plt.switch_backend("agg")
    paths, reasons = [], []
    several = {f"{name}_": fit.plot[name] for name in getattr(fit.plot, "keys", tuple)()}
    for (prefix, plots), figure in itertools.product((several or {"": fit.plot}).items(), FIGURES):
        name = prefix + figure
        try:
            getattr(plots, figure)()
        except ValueError as error:  # the figure does not apply to this fit
            reasons.append(f"No {name} figure: {error}")
            continue
        paths.append(folder / f"{name}.png")
        with atomically(paths[-1]) as draft:
            plt.savefig(draft, dpi=130)
        plt.close()
    return paths, reasons


def _make_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise ValueError(f"--plots needs a folder, but {path} is a file. Name another.")
    path.mkdir(parents=True, exist_ok=True)


def _check_output(arguments: argparse.Namespace, inputs: list[Any]) -> None:
    """Refuse a bad output before the work is done."""
    from mpbayes.io.files import check_writable
    from mpbayes.io.read import expand

    inputs = [*inputs, *(path for path, _ in _covariate_sources(arguments))]
    check_writable(arguments.output, [file for given in inputs for file in expand(given)])
