"""Multigrid over nested spaces, and the preconditioner of the total pressure."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest

from biotfd import (
    BDFStepper,
    BiotProblem,
    Compartment,
    Displacement,
    EllipticParabolicProblem,
    Network,
    Pressure,
    RigidPlate,
    Solid,
    Traction,
    presets,
)
from biotfd.solver.blocks import choice as blocks
from biotfd.solver.blocks import options as solvers
from support import distance, footing, solved, square, sweep, values

MULTIGRID = {"biot_block_solver": "multigrid"}
SCHUR = MULTIGRID | {"fieldsplit_mechanics_pc_type": "fieldsplit"}
ITERATIVE = MULTIGRID | {"fieldsplit_mechanics_mg_coarse_pc_type": "fieldsplit"}
KINDS = ["two levels", "iterative coarse level", "Schur"]
BY_LEVELS = {"fieldsplit_mechanics_pc_type": "mg"}
BOTH = BY_LEVELS | {"fieldsplit_flow_pc_type": "mg"}


@cache
def hierarchy():
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 3)


def iterations(problem, options):
    step = BDFStepper(problem, 1, 0.5, solver_parameters=options).advance()
    return np.array([step.flow_iterations, step.mechanics_iterations]) / step.sweeps


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("degree", [(1, 1), (2, 1), (3, 2)], ids=str)
def test_mg_works_on_both_splits_of_a_hierarchy_and_does_not_slow_down(degree):
    assert (
        distance(*(solved(footing(hierarchy()[1], degree=degree), **each) for each in (BOTH, presets.COUPLED)))
        < 1e-4
    )
    coarse, fine = (iterations(footing(hierarchy()[level], degree=degree), BOTH) for level in (1, 3))
    assert (fine <= coarse + 1).all() and fine.max() < 6


def test_it_follows_new_materials_with_ties_compartments_and_several_networks():
    def run(options):
        mu, networks = fd.Constant(1.0), {"a": Network(0.5, 0.1, 1), "b": Network(0.3, 0.2, 0.1)}
        bcs = [
            Displacement(3, 0),
            RigidPlate(4, -1, 1),
            Compartment(1, 0.1, conductance=np.inf),
            Pressure(2, 0, "a"),
        ]
        problem = BiotProblem(hierarchy()[1], Solid(1, mu), networks, exchange={("a", "b"): 1}, bcs=bcs)
        stepper = BDFStepper(problem, 2, 0.1, solver_parameters=options)
        stepper.run(0.3)
        mu.assign(30)
        stepper.run(0.6)
        assert stepper.log.mechanics_iterations.sum() < 6 * stepper.log.sweeps.sum()
        return values(problem)

    assert distance(run(BOTH), run(presets.COUPLED)) < 1e-4


def block(mesh, nu, mu=1.0, held=(1, 3), **keywords):
    bcs = [Displacement(held, 0), Traction(4, (0, -fd.SpatialCoordinate(mesh)[0])), Pressure(4, 0)]
    solid = Solid(2 * mu * nu / (1 - 2 * nu), mu)
    return BiotProblem(mesh, solid, Network(0.8, 0.5, 0.1), bcs=bcs, formulation="total_pressure", **keywords)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("options", "most"), [(MULTIGRID, 5), (ITERATIVE, 6), (SCHUR, 10)], ids=KINDS)
def test_the_total_pressure_needs_few_iterations_at_any_poisson_ratio_and_size(options, most):
    counts = {
        (nu, n): iterations(block(square(n), nu), options)[1] for nu in (0.3, 0.4999, 0.49999999) for n in (8, 32)
    }
    assert max(counts.values()) < most
    assert counts[0.49999999, 32] < 1.5 * min(counts[0.4999, 32], counts[0.49999999, 8])
    assert distance(*(solved(block(square(8), 0.4999), **each) for each in (options, presets.COUPLED))) < 1e-4


def test_two_levels_do_not_mind_a_deep_shaft_whose_walls_lock_the_solid():
    def count(options):
        return iterations(block(fd.RectangleMesh(4, 128, 1, 32), 0.4999, held=(1, 2, 3)), options)[1]

    assert count(MULTIGRID) < 6 and count(ITERATIVE) < 8 and count(SCHUR) > 30


@pytest.mark.parametrize(
    "keywords", [{"degree": (3, 2)}, {"flow": "conservative"}, {"axisymmetric": True}], ids=str
)
@pytest.mark.parametrize("quadrilateral", sweep([False, True], False))
def test_nor_other_elements(keywords, quadrilateral):
    def problem():
        return block(fd.UnitSquareMesh(8, 8, quadrilateral=quadrilateral), 0.4999, **keywords)

    assert iterations(problem(), MULTIGRID)[1] < 8
    assert distance(*(solved(problem(), **each) for each in (MULTIGRID, presets.COUPLED))) < 1e-4


@pytest.mark.parametrize("options", [{}, {"biot_splitting": "undrained"}, ITERATIVE], ids=str)
def test_nor_a_plate_a_floating_body_and_a_new_solid(options):
    def run(options):
        lmbda, bcs = fd.Constant(1.0), [RigidPlate(3, 1, 1), RigidPlate(4, -1, 1), Pressure(2, 0)]
        keywords = {"bcs": bcs, "floating": True, "formulation": "total_pressure"}
        problem = BiotProblem(square(8), Solid(lmbda, 1), Network(1, 1, 1), **keywords)
        stepper = BDFStepper(problem, 2, 0.1, solver_parameters=options)
        stepper.run(0.2)
        lmbda.assign(1e4)
        stepper.run(0.4)
        assert stepper.log.mechanics_iterations.sum() < 8 * stepper.log.sweeps.sum()
        return values(problem)

    assert distance(run(MULTIGRID | options), run(presets.COUPLED)) < 1e-4


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_coarse_level_too_large_for_factors_is_solved_by_schur(monkeypatch):
    expected = iterations(block(square(8), 0.4999), ITERATIVE)[1]
    monkeypatch.setattr(solvers, "DIRECT_LIMIT", {2: 200})
    assert iterations(block(square(8), 0.4999), MULTIGRID)[1] == expected


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_option_of_the_schur_fieldsplit_chooses_it():
    own = MULTIGRID | {"fieldsplit_mechanics_fieldsplit_total_pressure_pc_type": "sor"}
    assert iterations(block(square(8), 0.4999), own)[1] == iterations(block(square(8), 0.4999), SCHUR)[1]


@pytest.mark.parametrize("options", [MULTIGRID, ITERATIVE, SCHUR], ids=KINDS)
def test_a_contrast_of_stiffness_costs_few_more(options):
    mu = fd.Function(fd.FunctionSpace(square(16), "DG", 0))
    mu.interpolate(fd.conditional(fd.SpatialCoordinate(square(16))[1] < 0.5, 1e4, 1))
    assert iterations(block(square(16), 0.4999, mu), options)[1] < 12
    assert distance(*(solved(block(square(16), 0.4999, mu), **each) for each in (options, presets.COUPLED))) < 1e-4


def test_own_forms_of_an_incompressible_solid_get_it_too():
    def problem():
        Q = fd.FunctionSpace(square(8), "CG", 1)
        V = fd.VectorFunctionSpace(square(8), "CG", 2) * fd.FunctionSpace(square(8), "CG", 1)
        (u, xi), (v, eta), p, q = fd.TrialFunctions(V), fd.TestFunctions(V), fd.TrialFunction(Q), fd.TestFunction(Q)
        a = fd.inner(fd.grad(u), fd.grad(v)) + xi * fd.div(v) + eta * fd.div(u)
        forms = a, fd.inner(fd.grad(p), fd.grad(q)), p * q, 0.3 * u[0].dx(0) * q, v[0], q
        return EllipticParabolicProblem(*(each * fd.dx for each in forms), bcs=fd.DirichletBC(V.sub(0), 0, 3))

    assert 1 < iterations(problem(), MULTIGRID)[1] < 12
    assert distance(*(solved(problem(), **each) for each in (MULTIGRID, presets.COUPLED))) < 1e-4


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_an_equilibrium_too_large_for_factors_is_found_by_it(monkeypatch, formulation):
    def start():
        return values(
            footing(square(8), initial_pressure=2, initial_displacement="equilibrium", formulation=formulation)
        )

    direct = start()
    monkeypatch.setattr(solvers, "DIRECT_LIMIT", {2: 0})
    assert 0 < distance(start(), direct) < 1e-9


@pytest.mark.parametrize(("nu", "kind"), [(0.2, "multigrid"), (0.4999, "direct")])
def test_where_the_factors_would_fit_multigrid_must_pass_a_trial(monkeypatch, nu, kind):
    def cube():
        bcs = [Displacement(5, 0), Traction(6, (0, 0, -1)), Pressure(6, 0)]
        return BiotProblem(fd.UnitCubeMesh(3, 3, 3), Solid.from_young(1, nu), Network(1, 1, 1), bcs=bcs)

    monkeypatch.setattr(blocks, "_HIGHER_DIRECT_LIMIT", 0)
    assert BDFStepper(cube(), 1, 1).block_solvers["mechanics"] == kind
    assert distance(solved(cube()), solved(cube(), **presets.COUPLED)) < 1e-4


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({"pc_type": "mg"}, {}, "cannot work on the whole system"),
        ({"fieldsplit_flow_pc_type": "mg"}, {}, "fieldsplit_flow_pc_type mg needs .* MeshHierarchy"),
        (BY_LEVELS | {"fieldsplit_mechanics_pc_mg_levels": 3}, {"formulation": "total_pressure"}, "there are 2"),
        (BY_LEVELS | {"fieldsplit_mechanics_pc_mg_levels": 3}, {}, "there are 2"),
    ],
)
def test_where_mg_cannot_work_it_is_refused_by_name(options, keywords, message):
    with pytest.raises(ValueError, match=message):
        BDFStepper(footing(**keywords), 1, 1, solver_parameters=options)


def test_factors_that_do_not_fit_are_named():
    options = {"fieldsplit_mechanics_mat_mumps_icntl_14": -90}  # a tenth of the room that MUMPS expects to need
    with pytest.raises(RuntimeError, match="factors of the mechanics block do not fit in memory"):
        solved(block(square(48), 0.4999), **options)


@pytest.mark.parametrize("formulation", ["standard", "total_pressure"])
def test_the_trial_is_repeated_for_a_new_solid(monkeypatch, formulation):
    def run(options):
        lmbda, bcs = fd.Constant(1.0), [Displacement(5, 0), Traction(6, (0, 0, -1)), Pressure(6, 0)]
        problem = BiotProblem(
            fd.UnitCubeMesh(3, 3, 3), Solid(lmbda, 1), Network(1, 1, 1), bcs=bcs, formulation=formulation
        )
        stepper, kinds = BDFStepper(problem, 1, 0.1, solver_parameters=options), []
        for value, limit in ((1, 30), (1.05, 30), (1e4, 1)):  # no solid slows the saddle point's enough to fail
            monkeypatch.setattr(blocks, "_SLOW_SADDLE", limit)
            lmbda.assign(value)
            kinds += [stepper.advance() and stepper.block_solvers.get("mechanics")]
        return kinds, values(problem)

    monkeypatch.setattr(blocks, "_HIGHER_DIRECT_LIMIT", 0)
    (kinds, fields), (_, coupled) = run({}), run(presets.COUPLED)
    assert kinds == ["multigrid", "multigrid", "direct"] and distance(fields, coupled) < 1e-3
