"""The case studies, run as a user runs them, with the outcomes that docs/case-studies.md reports."""

import os
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lpvtools as lpv

EXAMPLES = Path(__file__).parents[2] / "examples"

# A path that is faster than its bounds warns, and so does a design that is not certified.
pytestmark = pytest.mark.filterwarnings("error::lpvtools.LPVWarning")


@pytest.fixture
def run(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))

    plt.switch_backend("Agg")
    yield run
    plt.close("all")


def public(name):
    path = Path(os.environ.get("LPVTOOLS_TEST_DATA", "missing"), name)
    if not path.is_file():
        pytest.skip(f"LPVTOOLS_TEST_DATA does not name a folder with {name}")
    return path


@pytest.mark.parametrize("name", ["aircraft", "f16", "wind_turbine"])
def test_a_missing_file_gets_the_usage(run, name, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run(name, tmp_path / "absent.mat")
    message = capsys.readouterr().err
    assert "usage:" in message and "there is no file" in message


def test_the_engine(run, tmp_path):
    study = run("engine", tmp_path)
    assert study.design.info.certified and study.design.gamma < 1.45
    tau = study.response.paths["tau"]
    assert (tau.min(), tau.max()) == pytest.approx((study.delay.min_delay, study.delay.max_delay))
    assert np.abs(np.gradient(tau, study.t)).max() < study.delay.rate

    # From 3 s after each step of 5%, the error is a tenth of that. Ignoring the delay rings at idle.
    late = (study.t + 4) % 6 > 3
    assert np.abs(study.ratios["exact memory"][late]).max() < 0.5
    assert np.abs(study.ratios["ignores the delay"][late]).max() > 1.5
    assert np.linalg.norm(study.ratios["exact memory"]) < np.linalg.norm(study.ratios["ignores the delay"])
    assert (tmp_path / "engine.png").is_file()


def test_the_aircraft(run, tmp_path):
    file = public("morphing_aircraft.mat")
    with pytest.warns(lpv.LPVWarning, match="between the grid's points"):
        study = run("aircraft", file, tmp_path)
    assert study.stored == pytest.approx(0.205596, abs=1e-6)
    assert study.nine.info.gamma_min == pytest.approx(study.stored, rel=0.01)
    assert study.refined.info.certified and 0.99 * study.stored < study.refined.gamma < 1.07 * study.stored
    assert study.delayed.info.certified and study.refined.gamma < study.delayed.gamma < 1.05
    assert 0 < study.gain < study.delayed.gamma
    assert study.peak > 3 * study.delayed.gamma
    assert lpv.load(tmp_path / "aircraft.nc").verify()


def test_the_f16(run, tmp_path):
    study = run("f16", public("f16_short_period.mat"), tmp_path)
    assert sorted(study.aircraft.grid.shape) == [8, 12]
    assert study.design.info.certified and study.design.gamma < 1.15
    assert study.verified and study.loaded.gamma == study.design.gamma
    assert study.overshoot < 0.05 and study.settled < 0.05
    assert np.abs(study.elevator).max() < 10


def test_the_wind_turbine(run, tmp_path):
    study = run("wind_turbine", public("nrel5mw.mat"), tmp_path)
    assert (study.full.nstates, study.reduced.nstates) == (30, 4)
    assert study.design.info.certified and study.design.gamma < 2.5
    assert study.verified and study.loaded.gamma == study.design.gamma

    assert study.turning.nstates == 29 and study.proof.info.certified
    assert study.proof.info.lower_bound < 1.05 * study.design.gamma and study.proof.gamma < 4
    assert study.rms["full plant"] < 0.3 * study.rms["fixed pitch"]
    assert study.rms["full plant"] == pytest.approx(study.rms["reduced plant"], rel=0.05)
