"""Real records, against independent fits of them."""

import pytest

import mpbayes as mp
from mpbayes.cli import main


def pcm(folder, *members):
    return [str(folder / f"pcm/TREFHT.B06.{member}.atm.1890-1999ANN.nc") for member in members]


def test_the_papers_model_on_the_parallel_climate_model(real_data, tmp_path):
    training, path = pcm(real_data, 57, 59, 60), str(tmp_path / "fit.nc")
    assert main(["fit", *training, "--var", "TREFHT", "-p", "2", "--trend", "-o", path]) == 0
    fit, held_out = mp.load(path), mp.read(pcm(real_data, 61))
    assert fit.summary().converged.tolist() == [64 * 128, 64, 1]
    # From a fit by conditional least squares.
    assert fit.params.xi == pytest.approx(0.9654, abs=3e-4)
    assert fit.params.tau == pytest.approx(0.334, abs=1e-3)
    baseline = mp.DiagonalVARMA(fit.model.temporal, mp.Independent()).fit(mp.read(training))
    assert fit.score(held_out) - baseline.score(held_out) == pytest.approx(2.10, abs=0.01)
