import os
import signal

import firedrake as fd
import h5py
import pandas as pd
import pytest

from biotfd import (
    BDFStepper,
    BiotProblem,
    CheckpointError,
    Displacement,
    ElasticSupport,
    Network,
    Pressure,
    Solid,
    TransientProblem,
    resumable,
)
from biotfd.running.restart.record import FORMAT_VERSION
from support import (
    ROOT,
    distance,
    footing,
    mean,
    polynomial_solution,
    python,
    solved,
    square,
    tank,
    values,
    with_fluxes,
    with_moving_boundaries,
)

VERSIONS = [
    ROOT / "tests" / "running" / f"restart_version_{version}.h5" for version in range(1, FORMAT_VERSION + 1)
]


@pytest.mark.parametrize(
    ("order", "taken", "options"),
    [
        (2, 0, {}),
        (2, 1, {}),
        (5, 1, {}),
        (5, 3, {}),
        (5, 6, {}),
        (3, 4, {"dt": [0.05, 0.06, 0.07, 0.08, 0.09, 0.1, 0.11, 0.12, 0.13, 0.19]}),
        (3, 3, {"jumps": [0.375]}),
        (5, 1, {"rtol": 1e-4}),
        (5, 12, {"rtol": 1e-4}),
        (4, 2, {"solver_parameters": {"ksp_type": "fgmres"}}),
    ],
    ids=str,
)
def test_a_restarted_run_equals_an_unbroken_one(tmp_path, order, taken, options):
    def build():
        return BDFStepper(
            footing(formulation="total_pressure" if taken == 6 else "standard"), order, **{"dt": 0.125} | options
        )

    unbroken, restarted = build(), build()
    for _ in range(taken):
        unbroken.advance()
    unbroken.save(tmp_path / "run.h5")
    restarted.restore(tmp_path / "run.h5")
    assert restarted.t == float(restarted.problem.time) == unbroken.t
    for stepper in (unbroken, restarted):
        stepper.run(1)
    assert distance(values(restarted.problem), values(unbroken.problem)) < 1e-12
    exact = ["order", "sweeps", "substeps", "accepted", "t", "dt"]
    pd.testing.assert_frame_equal(restarted.log[exact], unbroken.log[exact], rtol=1e-9)


def test_the_file_sets_order_and_step_size(tmp_path):
    first, second = BDFStepper(footing(), 4, 0.1), BDFStepper(footing(), 1, 5.0)
    first.run(0.5)
    first.save(tmp_path / "run.h5")
    second.restore(tmp_path / "run.h5")
    assert (second.order, second.dt) == (4, 0.1)
    pd.testing.assert_frame_equal(second.log, first.log)


@pytest.mark.parametrize("path", VERSIONS[:4], ids=lambda path: path.stem)
def test_the_file_of_each_format_still_opens(path):
    """It holds this stepper after two steps, inside its start-up. It must never be written anew."""
    exact = polynomial_solution()
    stepper = BDFStepper(with_moving_boundaries(exact), 4, 1 / 32)
    stepper.restore(path)
    assert stepper.log.t.tolist() == [1 / 32, 2 / 32] and max(exact.errors(stepper.problem)) < 1e-6
    stepper.run(1)
    assert max(exact.errors(stepper.problem)) < 1e-5
    assert distance(values(stepper.problem), solved(with_moving_boundaries(exact), 4, 1 / 32)) < 1e-8


def fill_a_vessel(path, until, **saving):
    """It holds exp(p). In the first stage, the two factors of its source are set to 2 and 3."""
    p, q = fd.Function(Q := fd.FunctionSpace(square(), "CG", 1)), fd.TestFunction(Q)
    number, field = fd.Constant(1.0), fd.Function(Q).assign(1)
    F = (fd.dot(fd.grad(p), fd.grad(q)) - number * field * q) * fd.dx
    stepper = BDFStepper(TransientProblem(fd.exp(p) * q * fd.dx, F, p), 3, 0.01, rtol=1e-4)
    with resumable(stepper, path, **saving):
        for t in stepper.sample([0.1, 0.2]):
            if t == 0.1:
                number.assign(2)
                field.assign(3)
        stepper.run(until)
    return fd.assemble(fd.exp(p) * fd.dx)


def test_the_file_of_format_5_still_opens():
    """It holds that script at t = 0.3. It must never be written anew."""
    assert len(VERSIONS) == 5
    assert fill_a_vessel(VERSIONS[4], 1, resume=True) == pytest.approx(1 + 0.1 + 6 * 0.9, rel=1e-8)


def test_format_1_notices_other_materials():
    with pytest.raises(CheckpointError, match="storage"):
        BDFStepper(with_moving_boundaries(polynomial_solution(storage=0.6)), 4, 1 / 32).restore(VERSIONS[0])


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("unknowns", lambda: footing(square(3))),
        ("degrees", lambda: footing(degree=(1, 1))),
        ("fields", lambda: footing(formulation="total_pressure")),
        ("mobility", lambda: footing(mobility=0.1001)),
        ("stiffness", lambda: footing(mu=2)),
        ("mesh", lambda: footing(fd.RectangleMesh(4, 4, 1, 2))),
    ],
)
def test_another_problems_file_is_refused(tmp_path, message, build):
    BDFStepper(footing(), 2, 0.1).save(tmp_path / "run.h5")
    stepper = BDFStepper(build(), 2, 0.1)
    stepper.advance()
    with pytest.raises(CheckpointError, match=f"run.h5 belongs to another problem.*{message}"):
        stepper.restore(tmp_path / "run.h5")
    assert stepper.t == 0.1 and stepper.advance().order == 2


def capped(caprock=1e-12, side=1, swapped=False, drained=4, springs=1):
    x, y = fd.SpatialCoordinate(square())
    corner = fd.conditional(fd.And(abs(x - fd.Constant(side)) < 0.25, y > 0.75), fd.Constant(caprock), 1)
    bcs = [Displacement(3, 0), Pressure(drained, 0), ElasticSupport(springs, 1e-9)]
    return BDFStepper(
        BiotProblem(square(), Solid(*(1, 2)[:: -1 if swapped else 1]), Network(1, 1, corner), bcs=bcs), 2, 0.1
    )


@pytest.mark.parametrize(
    ("message", "other"),
    [
        ("mobility", {"caprock": 1.01e-12}),
        ("mobility", {"side": 0}),
        ("stiffness", {"swapped": True}),
        ("stiffness", {"springs": 2}),
        ("other parts", {"drained": 3}),
    ],
    ids=str,
)
def test_no_region_and_no_boundary_escapes_the_check(tmp_path, message, other):
    capped().save(tmp_path / "run.h5")
    with pytest.raises(CheckpointError, match=message):
        capped(**other).restore(tmp_path / "run.h5")


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_file_holds_any_element_family(tmp_path, quadrilateral):
    unbroken, restarted = (BDFStepper(with_fluxes(quadrilateral), 3, 0.1) for _ in range(2))
    unbroken.run(0.4)
    unbroken.save(tmp_path / "run.h5")
    restarted.restore(tmp_path / "run.h5")
    for stepper in (unbroken, restarted):
        stepper.run(0.8)
    assert distance(values(restarted.problem), values(unbroken.problem)) < 1e-10


@pytest.mark.parametrize("when", ["before saving", "before restoring", "after restoring"])
def test_a_load_that_is_staged_through_a_file_is_a_jump(tmp_path, when):
    rates = fd.Constant(1.0), fd.Constant(1.0 if when == "after restoring" else 4.0)
    first, second = (BDFStepper(tank(source=rate), 3, 0.25) for rate in rates)
    first.run(1)
    rates[0].assign(4 if when == "before saving" else 1)
    first.save(tmp_path / "run.h5")
    second.restore(tmp_path / "run.h5")
    rates[1].assign(4)
    second.run(2)
    assert mean(second.problem) == pytest.approx(5)


def test_the_file_keeps_the_content_from_before_a_jump(tmp_path):
    def build():
        t = fd.Constant(0.0)
        return BDFStepper(tank(fd.conditional(t < 1, 1, 2), pressure=1, time=t), 2, 0.25, jumps=[1])

    first, second = build(), build()
    first.run(1)
    first.save(tmp_path / "run.h5")
    second.restore(tmp_path / "run.h5")
    second.run(2)
    assert mean(second.problem) == pytest.approx(0.5)


def test_other_materials_are_accepted_on_request(tmp_path):
    first, second = BDFStepper(footing(), 2, 0.1), BDFStepper(footing(mobility=5), 2, 0.1)
    first.run(0.3)
    first.save(tmp_path / "run.h5")
    second.restore(tmp_path / "run.h5", check_materials=False)
    assert distance(values(second.problem), values(first.problem)) == 0


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-1],
        lambda data: data[: len(data) // 2],
        lambda data: flip(data, len(data) // 2),
    ],
    ids=["empty", "last byte", "half", "one bit"],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "run.h5").write_bytes(damage(VERSIONS[0].read_bytes()))
    with pytest.raises(CheckpointError, match="run.h5 is damaged"):
        BDFStepper(footing(), 2, 0.1).restore(tmp_path / "run.h5")


def test_a_newer_format_is_refused(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_group("biotfd").attrs["format_version"] = 99
    with pytest.raises(CheckpointError, match="version 99.*upgrade"):
        BDFStepper(footing(), 2, 0.1).restore(tmp_path / "run.h5")


KILLED_WHILE_SAVING = """
import os, signal, sys
import firedrake, biotfd, support
stepper = biotfd.BDFStepper(support.footing(), 2, 0.1)
stepper.advance()
stepper.save(sys.argv[1])
stepper.advance()
firedrake.CheckpointFile.save_function = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
stepper.save(sys.argv[1])
"""


def test_a_kill_during_save_leaves_the_previous_file(tmp_path):
    assert python("-c", KILLED_WHILE_SAVING, tmp_path / "run.h5", check=False).returncode == -signal.SIGKILL
    stepper = BDFStepper(footing(), 2, 0.1)
    stepper.restore(tmp_path / "run.h5")
    assert stepper.t == 0.1
    stepper.save(tmp_path / "run.h5")
    assert os.listdir(tmp_path) == ["run.h5"]
