"""The demo as users run it, from a real command line."""

import re
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from matplotlib.image import imread

import study
from cores import ONE_WORKER
from support import COARSE_BRAIN, ENVIRONMENT, ROOT, python, read_series, sweep

DEMO = ROOT / "demos" / "brain_mpet.py"


def demo(folder, *arguments, mesh=COARSE_BRAIN, **options):
    return python(DEMO, "--mesh", mesh, *arguments, "--output", folder, **options)


def norms(result):
    return [float(number) for number in re.findall(r"^  \w+ +(\d\.\d{12}e\S+)$", result.stdout, re.M)]


def dolfinx(mesh=COARSE_BRAIN):
    return study.published("brain_dolfinx").set_index("mesh").loc[mesh.name].tolist()


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brain")
    return demo(folder), folder


@ONE_WORKER
def test_the_default_matches_dolfinx_and_writes_its_files(default):
    result, folder = default
    assert norms(result) == pytest.approx(dolfinx(), rel=1e-4)
    assert "100%" in result.stderr and "warning" not in (result.stdout + result.stderr).lower()
    log, series = pd.read_csv(folder / "steps.csv"), read_series(folder / "brain.pvd")
    assert len(log) == 64 and log.sweeps.mean() <= 3
    assert list(series) == [n / 64 for n in range(65)] and {"displacement", "venous"} < set(series[1])
    assert imread(folder / "brain.png").std() > 0.1


@pytest.mark.parametrize("options", ["-biot_splitting coupled", "-ksp_type preonly -pc_type lu"])
@pytest.mark.slow
def test_the_coupled_scheme_matches_dolfinx(tmp_path, options):
    assert norms(demo(tmp_path, *options.split())) == pytest.approx(dolfinx(), rel=1e-8)


@pytest.mark.slow
def test_it_runs_a_nearly_incompressible_quadratic_brain(tmp_path):
    flags = ["--degree", 2, "--formulation", "total_pressure", "--poisson", 0.4999, "--steps", 1]
    shown = python(ROOT / "demos" / "brain_mpet.py", "--mesh", COARSE_BRAIN, "--output", tmp_path, *flags).stdout
    assert "mechanics multigrid" in shown and "total_pressure" in shown
    assert pd.read_csv(tmp_path / "steps.csv").eval("mechanics_iterations / sweeps").item() < 20


@ONE_WORKER
def test_two_ranks_agree_with_one(tmp_path, default):
    assert norms(demo(tmp_path, ranks=2)) == pytest.approx(norms(default[0]), rel=1e-6)
    one, two = (read_series(folder / "brain.pvd")[1]["arteriole"] for folder in (default[1], tmp_path))
    assert two.max() == pytest.approx(one.max(), rel=1e-5)
    assert abs(imread(tmp_path / "brain.png") - imread(default[1] / "brain.png")).mean() < 1e-3


@pytest.mark.slow
def test_raw_petsc_options_work_beside_the_demos_flags(tmp_path):
    options = (
        "-ksp_type gmres -ksp_monitor --order 1 -ksp_view -fieldsplit_mechanics_pc_type gamg -log_view --steps 3"
    )
    result = demo(tmp_path / "split", *options.split())
    for expected in (
        "KSP Residual norm",
        "type: gmres",
        "type: gamg",
        "(fieldsplit_flow_)",
        "PCApply",
        "BDF-1, 3 steps",
    ):
        assert expected in result.stdout
    assert "not used" not in result.stdout and "no effect" not in result.stderr
    options = "--order 1 --steps 3 -biot_splitting coupled -ksp_monitr -kps_type cg"
    mistyped = demo(tmp_path / "coupled", *options.split())
    assert norms(result) == pytest.approx(norms(mistyped), rel=1e-3)
    assert "-ksp_monitr" in mistyped.stderr and "-kps_type" in mistyped.stdout + mistyped.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--step 4", "unrecognized arguments: --step"),
        *sweep([("-steps 4", "two dashes: --steps"), ("--mesh nowhere.msh", "nowhere.msh does not exist")]),
        ("-biot_spliting coupled", "did you mean -biot_splitting"),
    ],
)
def test_a_mistake_is_reported_before_anything_is_written(tmp_path, arguments, message):
    result = demo(tmp_path / "out", *arguments.split(), check=False)
    assert result.returncode and message in result.stderr and "Traceback" not in result.stderr
    assert not (tmp_path / "out").exists()


def test_help():
    text = python(DEMO, "--help").stdout
    assert "not the paper's" in text and "--steps" in text and len(text.splitlines()) < 40


@ONE_WORKER
@pytest.mark.slow
def test_ctrl_c_leaves_readable_output_and_resume_continues_it(tmp_path, default):
    command = [sys.executable, DEMO, "--mesh", COARSE_BRAIN, "--output", tmp_path]
    with subprocess.Popen(
        command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as run:
        while run.poll() is None and not (tmp_path / "brain" / "brain_3.vtu").exists():
            time.sleep(0.01)
        run.send_signal(signal.SIGINT)
        assert "--resume" in run.communicate()[0]
    assert 3 < len(read_series(tmp_path / "brain.pvd")) == len(pd.read_csv(tmp_path / "steps.csv")) + 1 < 65
    assert norms(demo(tmp_path, "--resume")) == pytest.approx(norms(default[0]), rel=1e-10)
    assert list(read_series(tmp_path / "brain.pvd")) == [n / 64 for n in range(65)]
    assert len(pd.read_csv(tmp_path / "steps.csv")) == 64


@pytest.mark.slow
def test_steps_that_are_asked_for_are_written(tmp_path):
    demo(tmp_path, "--steps", 5, "--every", 2)
    assert list(read_series(tmp_path / "brain.pvd")) == pytest.approx([0, 0.4, 0.8, 1])
    assert len(pd.read_csv(tmp_path / "steps.csv")) == 5


@pytest.mark.slow
@pytest.mark.parametrize(("options", "tolerance"), [("", 1e-4), ("-biot_splitting coupled", 1e-8)])
def test_the_full_brain_matches_dolfinx(tmp_path, options, tolerance):
    mesh = ROOT / "data" / "brain.msh"
    assert norms(demo(tmp_path, *options.split(), mesh=mesh)) == pytest.approx(dolfinx(mesh), rel=tolerance)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 50e6
