"""What the stepper works out by itself for forms that it knows nothing about."""

import firedrake as fd
import pytest
from firedrake import ds, dx, grad, inner

from biotfd import (
    BDFStepper,
    BiotProblem,
    Displacement,
    EllipticParabolicProblem,
    Network,
    Pressure,
    Solid,
    Traction,
)
from support import distance, square, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def as_own_forms(problem):
    forms = (getattr(problem, name) for name in "abcdfg")
    return EllipticParabolicProblem(*forms, bcs=problem.bcs_u + problem.bcs_p)


def sweeps(problem):
    stepper = BDFStepper(problem, 2, 0.01)
    stepper.run(0.08)
    return stepper.log.sweeps.sum()


def layered(contrast, networks=1, **options):
    mesh = square(8)
    stiffness = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, fd.Constant(contrast), 1)
    fluids = {str(j): Network(1 / networks, 1e-3 / contrast, 1e-3 * (1 + j)) for j in range(networks)}
    bcs = [Displacement(3, 0), Traction(4, (0, -1)), *(Pressure(4, 0, name) for name in fluids)]
    return BiotProblem(mesh, Solid(2 * stiffness, stiffness), fluids, bcs=bcs, **options)


@pytest.mark.parametrize("options", [{}, {"networks": 2}, {"formulation": "total_pressure"}], ids=str)
@pytest.mark.parametrize("contrast", [1, 1e6])
def test_they_sweep_as_few_times_as_the_model(contrast, options):
    allowed = 1.6 if "formulation" in options else 1.05
    assert sweeps(as_own_forms(layered(contrast, **options))) <= allowed * sweeps(layered(contrast, **options))


def weighted(exponent, by_parts=False):
    """Every form has the weight exp(exponent·x). Integrating d by parts hides its size from a single cell."""
    weight = fd.exp(fd.Constant(exponent) * fd.SpatialCoordinate(square(8))[0])
    bcs = [Displacement(3, 0), Traction(4, (0, -weight)), Pressure(4, 0)]
    model = BiotProblem(square(8), Solid(weight, weight), Network(weight, 1e-3 * weight, 1e-3 * weight), bcs=bcs)
    (q, u), n = model.d.arguments(), fd.FacetNormal(model.mesh)
    if by_parts:
        model.d = weight * q * inner(u, n) * ds(degree=6) - inner(u, grad(weight * q)) * dx(degree=6)
    return model


@pytest.mark.parametrize(("by_parts", "allowed"), [(False, 1.1), (True, 4)])
@pytest.mark.parametrize("exponent", [0, 10])
def test_a_weight_is_followed(exponent, by_parts, allowed):
    own, model = as_own_forms(weighted(exponent, by_parts)), weighted(exponent)
    assert sweeps(own) < allowed * sweeps(model)
    assert distance(values(own), values(model)) < 1e-3


def on_equal_spaces(d, shared=False):
    """With p = x, the coupling q·u' gives ∫ u = 0, and p'·v gives 1."""
    mesh = fd.UnitIntervalMesh(8)
    V = fd.FunctionSpace(mesh, "CG", 1)
    Q = V if shared else fd.FunctionSpace(mesh, "CG", 1)
    u, v, p, q = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunction(Q), fd.TestFunction(Q)
    start = {"initial_p": mesh.coordinates[0], "initial_u": "equilibrium"}
    problem = EllipticParabolicProblem(u * v * dx, p * q * dx, p * q * dx, d(u, v, p, q) * dx, **start)
    return fd.assemble(problem.u * dx)


@pytest.mark.parametrize(
    "d", [lambda u, v, p, q: u.dx(0) * q, lambda u, v, p, q: v.dx(0) * p], ids=["u, q", "v, p"]
)
def test_two_equal_spaces_tell_the_arguments_of_d_apart(d):
    assert on_equal_spaces(d) == pytest.approx(0, abs=1e-12)


def test_one_shared_space_is_warned_of_unless_d_is_symmetric():
    with pytest.warns(UserWarning, match="d is ambiguous"):
        assert on_equal_spaces(lambda u, v, p, q: u.dx(0) * q, shared=True) == pytest.approx(0, abs=1e-12)
    assert on_equal_spaces(lambda u, v, p, q: 2 * p * v, shared=True) == pytest.approx(1)
