"""The studies, as users run them."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.integrate import cumulative_trapezoid

from support import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    def table(name):
        monkeypatch.setattr(sys, "argv", [name, "--output", str(tmp_path)])
        runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        return pd.read_csv(tmp_path / f"{name}.csv")

    return table


def test_the_infusion_climbs_to_its_plateau_and_falls_back(run):
    table = run("infusion")
    # Marmarou's logistic curves, for the pressure above the pole.
    risen = 25 / (1 + 1.5 * np.exp(-0.5 * np.minimum(table.minutes, 30)))
    exact = 10 / (1 + (10 / risen - 1) * np.exp(-0.2 * np.maximum(table.minutes - 30, 0))) - 10
    assert abs(table.mmHg - exact).max() < 0.05
    assert table.strain.max() < 1e-3


@pytest.mark.slow
def test_the_pumping_test_finds_the_values_that_made_its_readings(run):
    fitted = run("pumping_test").loc[0, ["transmissivity", "storativity", "skin"]]
    assert fitted.tolist() == pytest.approx([1e-3, 2e-4, 3], rel=0.05)


def test_the_subsidence_is_geertsmas(run):
    # The formula is for an even pressure, and in the first year the cone around the well still matters.
    table = run("subsidence").query("years > 1")
    assert abs(table.subsidence / table.geertsma - 1).max() < 0.01 and table.subsidence.max() > 0.04


@pytest.mark.slow
def test_the_seabed_has_the_closed_form_pressure(run):
    assert run("seabed").error.max() < 0.005


def test_the_force_on_the_tissue_relaxes_as_its_laplace_transform_says(run):
    table = run("tissue_relaxation")
    assert abs(table.force / table.exact - 1).max() < 2e-4


@pytest.mark.slow
def test_the_opening_reservoir_obeys_kirchhoffs_transform(run):
    # Once the flow is steady, ∫ k dp is the same under both laws. The slowly filling shale takes next to nothing.
    end = run("caprock").iloc[-1]
    assert np.expm1(0.3 * end.opening_MPa) / 0.3 == pytest.approx(end.fixed_MPa, rel=0.01)
    assert end.fixed_MPa > 2 * end.opening_MPa > 0 and end.uplift_mm > 0


@pytest.mark.slow
def test_the_brain_holds_the_tracer_that_has_crossed_its_surface(run):
    table = run("brain_tracer")
    held = table.periarterial + table.tissue + table.perivenous
    assert abs(held + cumulative_trapezoid(table.leaving, table.hours, initial=0)).max() < 0.03 * held.max()
    assert table.periarterial.argmax() < table.tissue.argmax() < table.perivenous.argmax()
    assert held.iloc[-1] < 0.02 * held.max()


@pytest.mark.slow
def test_the_cold_water_arrives_when_gringarten_says_and_pulls_like_an_inclusion(run):
    table = run("geothermal")
    assert table.years[np.diff(table.produced_C).argmin()] == pytest.approx(17.8, abs=2)
    # In plane strain, a zone that is cooled by ΔT has the mean horizontal stress E a ΔT / (2 - 2ν).
    assert table.tension_MPa.iloc[-1] == pytest.approx(2e4 * 1e-5 * 50 / 1.5, rel=0.02)
