"""The series against published values, and then the solver against the series."""

import numpy as np
import pytest

import barry_mercer
import cryer
import mandel
import study
import terzaghi
from biotfd import BDFStepper, Recorder
from biotfd.reference import BarryMercer, Cryer, Mandel, Terzaghi
from support import assert_matches_stored, stored

STUDIES = {demo.__name__: demo.STUDY for demo in (terzaghi, mandel, cryer, barry_mercer)}


def test_terzaghis_series_gives_the_values_of_petsc_ex53():
    column = Terzaghi()
    assert column.pressure([(0, 3)], 1e-3) == pytest.approx(0.697674, abs=1e-6)
    assert [column.settlement(t) for t in (0, 1e-9, 1e4)] == pytest.approx([0.726744, 0.726744, 1.25], abs=1e-4)


def test_mandels_series_gives_the_plate_displacements_of_moose():
    published = study.published("mandel_plate")
    assert [Mandel().plate_displacement(t) for t in published.t] == pytest.approx(
        published.plate_displacement, rel=1e-5
    )


def test_cryers_series_starts_at_the_value_of_petsc_ex53():
    sphere = Cryer()
    assert sphere.initial_pressure == pytest.approx(1.048035, abs=1e-6)
    assert sphere.pressure([(0.3, 0, 0)], 2e-6 * sphere.consolidation_time) == pytest.approx(1.048035, rel=2e-3)


def test_barry_and_mercers_series_solves_the_flow_equation():
    square, x, h = BarryMercer(), np.array([0.6, 0.5]), 1e-2
    t, dt = 0.2 * square.period, 1e-5 * square.period
    stencil = x + h * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    rate = (square.displacement(stencil, t + dt) - square.displacement(stencil, t - dt)) / (2 * dt)
    swelling = (rate[1, 0] - rate[2, 0] + rate[3, 1] - rate[4, 1]) / (2 * h)
    assert swelling == pytest.approx(
        square.mobility * square.pressure(stencil, t) @ [-4, 1, 1, 1, 1] / h**2, rel=0.05
    )


def check(table):
    errors = table.groupby("cells").pressure_error.max()
    assert errors.iloc[-1] < 0.01 and (errors.diff().dropna() < -0.5 * errors.shift().dropna()).all()


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["part", "whole"])
@pytest.mark.parametrize("name", STUDIES)
def test_the_solver_gives_the_stored_errors(name, whole):
    demo = STUDIES[name]
    table = demo.table(None if whole else demo.cells[:-1])
    assert_matches_stored(table, name, ["cells", "t"], {"pressure_error": 1e-5})
    check(table if whole else stored(name))


@pytest.mark.parametrize(("benchmark", "cells", "options"), [(Mandel(), 16, {}), (Cryer(), 3, {"degree": (3, 2)})])
def test_the_pressure_at_the_centre_rises_before_it_falls(benchmark, cells, options):
    problem = benchmark.problem(cells, **options)
    centre, times = (
        np.zeros(problem.mesh.geometric_dimension),
        benchmark.consolidation_time * np.linspace(0.01, 0.2, 20),
    )
    recorder = Recorder(problem, probes={"centre": centre})
    for _ in BDFStepper(problem, 5, times[0] / 10, rtol=1e-4).sample(times):
        recorder.record()
    rise = recorder.table["pressure@centre"].max() - benchmark.initial_pressure
    exact = max(benchmark.pressure([centre], t)[0] for t in times) - benchmark.initial_pressure
    assert exact > 0.03 * benchmark.initial_pressure and rise == pytest.approx(exact, rel=0.1)
