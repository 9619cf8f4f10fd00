"""Each kind of solid together with the other features."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest

from biotfd import (
    BDFStepper,
    CheckpointError,
    Concentration,
    Heat,
    Influent,
    Network,
    ParaViewWriter,
    Pressure,
    Solid,
    Solute,
    Temperature,
    analysis,
    fluid_balance,
    periodic_state,
    presets,
    solute_balance,
    steady_state,
)
from inverse_problems import check_gradient, field, misfit, number
from solid_problems import SOLIDS, confined, pressed, settlement, with_cavity
from support import distance, read_series, square, sweep, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLOWS = ["continuous", "conservative"]


@pytest.mark.parametrize(
    ("name", "rtol"), sweep(product(SOLIDS, [None, 1e-3]), ("creeping", None), ("neo-Hookean", None))
)
def test_a_restored_run_goes_on_as_the_unbroken_one(tmp_path, name, rtol):
    def stepper(a=1.0, b=1.0):
        return BDFStepper(pressed(SOLIDS[name](fd.Constant(a), fd.Constant(b))), 3, 0.05, rtol=rtol)

    (unbroken := stepper()).run(0.3)
    unbroken.save(tmp_path / "run.h5")
    unbroken.run(0.6)
    (restored := stepper()).restore(tmp_path / "run.h5")
    restored.run(0.6)
    assert distance(values(restored.problem), values(unbroken.problem)) < 1e-9
    for other in ({"a": 1.2}, {"b": 1.2}):
        with pytest.raises(CheckpointError):
            stepper(**other).restore(tmp_path / "run.h5")


@pytest.mark.parametrize(
    ("name", "study"),
    sweep(
        [*product(SOLIDS, ["steps", "steady", "periodic"]), ("neo-Hookean", "equilibrium")],
        ("creeping", "steps"),
        ("neo-Hookean", "steps"),
    ),
)
def test_gradients_by_the_values_of_the_solid(name, study):
    def script():
        alpha = fd.as_matrix([[0.8, 0.1 * c], [0.1 * c, 0.5]]) if name == "anisotropic" else 0.8 * c
        start = {"initial_displacement": study, "initial_pressure": 0.3 * c} if study == "equilibrium" else {}
        problem = with_cavity(SOLIDS[name](a, b), alpha=alpha, load=0.3 * c, **start)
        stepper = BDFStepper(problem, 2, 0.125)
        if study == "periodic":
            periodic_state(stepper, 1)
        steady_state(problem) if study == "steady" else stepper.run(0.375)
        stress = problem.stress()
        return misfit(problem) + problem.reaction(3)[1] + fd.assemble(stress[0, 1] ** 2 * fd.dx(degree=2))

    a, b, c = field(1.0), number(1.0), number(1.0)
    check_gradient(script, [a, b, c], replayed=1e-6)


@pytest.mark.slow
def test_gradients_by_a_relaxation_time_in_each_cell_and_by_a_stiffness():
    def script():
        stiffness = 2 * fd.Identity(6) + entry * fd.as_matrix(np.ones((6, 6)))
        BDFStepper(problem := pressed(Solid.anisotropic(stiffness, relaxation=[(1, tau)])), 3, 0.125).run(0.5)
        return misfit(problem)

    check_gradient(script, [tau := field(0.3, 0), entry := field(0.5)])


@pytest.mark.parametrize(("name", "flow"), sweep(product(SOLIDS, FLOWS), ("neo-Hookean", "continuous")))
def test_fluid_solute_and_forces_balance(name, flow):
    solutes = {"dye": Solute(0.01, dispersivity=(0.1, 0.01), initial=1)}
    problem = with_cavity(
        SOLIDS[name](1, 1), flow=flow, solutes=solutes, bcs=[Influent(4, 1), Influent("compartment", 1)]
    )
    # The defect is what the sweeps leave, and would hide a small term that is missing.
    (stepper := BDFStepper(problem, 2, 0.0625, solver_parameters={"biot_balance": 1e-5})).run(0.25)
    assert abs(problem.concentration().dat.data_ro - 1).max() < 1e-4
    for table in (fluid_balance(stepper), solute_balance(stepper)):
        assert table.defect.abs().max() < 1e-5 * table.abs().max(axis=None)
    F = problem.deformation_gradient() if name not in ("anisotropic", "creeping") else fd.Identity(3)
    area = fd.cofac(F)[1, 0] * fd.FacetNormal(problem.mesh)[0] + fd.cofac(F)[1, 1] * fd.FacetNormal(problem.mesh)[1]
    pushed = 0.3 * problem.mesh.coordinates[0] * area * fd.ds(4) + problem.compartments[
        "compartment"
    ] * area * fd.ds(1)
    assert problem.reaction(3)[1] == pytest.approx(fd.assemble(pushed) - 0.02, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_a_solute_and_heat_diffuse_over_the_deformed_length(flow):
    """In a column of half its height, gradients are twice as steep, and the capacity is the same."""
    mesh = fd.UnitSquareMesh(1, 32, quadrilateral=True)
    wave = fd.cos(np.pi * fd.SpatialCoordinate(mesh)[1])
    options = {"solutes": {"dye": Solute(0.01, initial=wave)}, "heat": Heat(0.01, 1, initial=wave), "flow": flow}
    load = (0.75 - 2 * np.log(0.5)) / 0.5
    network = Network(0, 1, 1, porosity=0.3)
    problem = confined(
        Solid.neo_hookean(2, 1), network, load, mesh=mesh, initial_displacement="equilibrium", **options
    )
    BDFStepper(problem, 3, 0.1).run(2)
    assert settlement(problem) == pytest.approx(0.5)
    for each in (problem.concentration(), problem.temperature):
        assert 2 * fd.assemble(each * wave * fd.dx) == pytest.approx(np.exp(-2 * 0.01 * np.pi**2 * 2), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLIDS)
def test_a_value_that_changes_between_steps_is_followed(name):
    def fields(**options):
        problem = pressed(SOLIDS[name](a := fd.Constant(1.0), b := fd.Constant(1.0)))
        (stepper := BDFStepper(problem, 2, 0.05, **options)).run(0.4)
        a.assign(0.6), b.assign(1.5)
        stepper.run(0.7)
        return values(problem)

    assert distance(fields(), fields(solver_parameters=presets.COUPLED)) < 14 * 3e-5  # a step's bound


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLIDS)
def test_the_stress_goes_to_paraview(tmp_path, name):
    problem = pressed(SOLIDS[name](1, 1), square(2))
    writer = ParaViewWriter(problem, tmp_path / "run.pvd", extra={"stress": problem.stress()})
    for _ in BDFStepper(problem, 2, 0.25).steps(0.5):
        writer.write()
    data = read_series(tmp_path / "run.pvd")[0.5]
    assert sorted(data) == ["displacement", "points", "pressure", "stress"] and abs(data["stress"]).max() > 0.3


@pytest.mark.parametrize("name", ["creeping", "neo-Hookean"])
def test_the_coupling_strength_is_that_of_the_relaxed_solid_at_rest(name):
    expected = analysis.coupling_strength(pressed(Solid(2, 1)))
    assert analysis.coupling_strength(pressed(SOLIDS[name](1, 1))) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_a_settled_column_is_hydrostatic_over_its_deformed_height(flow):
    network = Network(0, 1, 1, density=3)
    load = (0.75 - 2 * np.log(0.5)) / 0.5
    steady_state(problem := confined(Solid.neo_hookean(2, 1), network, load, gravity=(0, -1), flow=flow))
    assert fd.assemble(problem.pressure * fd.dx) == pytest.approx(3 * 0.5 / 2)


@pytest.mark.slow
def test_dispersion_counts_over_the_deformed_length():
    """In a column of half its height, a steady solute decays along the flow as in a rigid one of that height."""

    def concentration(solid, height, load):
        mesh = fd.RectangleMesh(1, 32, 1, height, quadrilateral=True)
        # Decay counts per undeformed volume.
        dye = Solute(0, dispersivity=(0.2, 0.1), decay=10 / height)
        bcs = [Pressure(3, 1), Concentration(3, 1)]
        options = {"solutes": {"dye": dye}, "bcs": bcs, "mesh": mesh, "initial_displacement": "equilibrium"}
        steady_state(problem := confined(solid, Network(0, 0, 1, porosity=0.3), load, **options))
        return fd.assemble(problem.concentration() * fd.ds(4))

    settled = concentration(Solid.neo_hookean(2, 1), 1, (0.75 - 2 * np.log(0.5)) / 0.5)
    assert 0.1 < settled < 0.6 and settled == pytest.approx(concentration(Solid(2, 1), 0.5, 0), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("finite", [False, True])
def test_a_heated_column_swells_as_its_stiffness_says(finite):
    stiffness = np.diag([3.0, 2, 4, 1, 1, 1])
    stiffness[:3, :3] += 1
    solid = Solid.neo_hookean(2, 1) if finite else Solid.anisotropic(stiffness)
    options = {"heat": Heat(1, 1, solid_expansion=0.05), "bcs": [Temperature(4, 2)]}
    steady_state(problem := confined(solid, Network(0, 1, 1), 0, **options))
    J = 1 - settlement(problem)
    stress = (J**2 - 1 + 2 * np.log(J)) / J if finite else 3 * (J - 1)
    assert stress == pytest.approx(0.1 * (8 if finite else 5))
