import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import mesh_files
from cores import ONE_WORKER
from support import ENVIRONMENT, ROOT, python, read_series
from test_fields import TENSOR, image, oblique, with_data
from test_mesh_quirks import bent, with_pins, written

pytestmark = ONE_WORKER


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    mesh_files.gmsh4(mesh_files.box("tetra"), folder / "box.msh")
    with_pins(folder / "pins.msh")
    points, cells = bent("tetra10")
    written(folder / "bent.vtu", points, {"tetra10": cells})
    with_data(folder / "data.vtu", "tetra")
    image(folder / "image.nii", np.indices((13, 11, 9)).sum(axis=0)[..., None] * TENSOR.ravel(), oblique()[0])
    (folder / "empty.msh").touch()
    for ranks in (1, 2):
        python(ROOT / "tests" / "parallel_cases.py", folder, ranks=ranks)
    return folder


def seen(folder, case):
    return [json.loads((folder / f"rank{name}.json").read_text())[case] for name in ("0of1", "0of2", "1of2")]


@pytest.mark.parametrize(
    "case",
    [
        "splittings",
        "results",
        "total_pressure",
        "error_control",
        "own_forms",
        "other_systems",
        "restart",
        "other_families",
        "changes",
        "sealed_body",
        "features",
        "studies",
        "seals",
        "transport",
        "solids",
        "wells",
        "multilevel",
        "nonlinear",
        "conservative",
        "gradients",
        "files",
        "at_scale",
        "incomplete_factors",
    ],
)
def test_two_ranks_agree_with_one(folder, case):
    alone, first, second = seen(folder, case)
    assert first == second == pytest.approx(alone, rel=2e-5, abs=1e-12)


def test_each_member_of_an_ensemble_writes_its_tables(folder):
    assert [pd.read_csv(folder / f"own{member}of2.csv").member.item() for member in (0, 1)] == [0, 1]
    assert [len(pd.read_csv(folder / f"log{member}of2.csv")) for member in (0, 1)] == [2, 4]


def test_steppers_in_a_loop_keep_no_memory(folder):
    assert max(seen(folder, "memory")) < 0.1


@pytest.mark.slow
def test_nor_do_a_thousand(tmp_path):
    python(
        ROOT / "tests" / "parallel_cases.py", tmp_path, "memory", ranks=2, env=ENVIRONMENT | {"STEPPERS": "1000"}
    )
    assert json.loads((tmp_path / "rank1of2.json").read_text())["memory"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("case", ["transport", "solids", "wells"])
def test_two_ranks_agree_under_conservative_transport_and_other_solids(tmp_path, case):
    for ranks in (1, 2):
        environment = ENVIRONMENT | {"FLOWS": "conservative", "SOLIDS": "anisotropic Yeoh"}
        python(ROOT / "tests" / "parallel_cases.py", tmp_path, case, ranks=ranks, env=environment)
    alone, first, second = seen(tmp_path, case)
    assert first == second == pytest.approx(alone, rel=2e-5)


@pytest.mark.slow
def test_four_ranks_take_the_iterations_of_one_on_the_brain():
    runs = [
        python(ROOT / "benchmarks" / "brain_run.py", ROOT / "data" / "brain.msh", "--until", 0.125, ranks=ranks)
        for ranks in (1, 4)
    ]
    one, four = (json.loads(re.search("{.*}", each.stdout)[0]) for each in runs)
    for name in ("sweeps_per_step", "flow_iterations"):
        assert four[name] < 1.1 * one[name]


def test_errors_are_raised_on_every_rank(folder):
    alone, first, second = seen(folder, "errors")
    assert alone == first == second
    assert alone[:7] == [
        *["SplittingError"] * 2,
        *["ValueError"] * 2,
        "MeshError",
        "FileNotFoundError",
        "CheckpointError",
    ]
    assert len(alone) == 10


def test_two_ranks_write_the_same_files(folder):
    pd.testing.assert_frame_equal(*(pd.read_csv(folder / f"probes{ranks}.csv") for ranks in (1, 2)), rtol=2e-5)
    one, two = (read_series(folder / f"series{ranks}.pvd") for ranks in (1, 2))
    assert list(one) == list(two) and two[1]["stress"].max() == pytest.approx(one[1]["stress"].max(), rel=2e-5)
    assert abs(imread(folder / "cut1.png") - imread(folder / "cut2.png")).mean() < 1e-3


def test_one_rank_continues_the_file_of_two(folder, tmp_path):
    for name in ("box.msh", "restart.h5"):
        (tmp_path / name).write_bytes((folder / name).read_bytes())
    python(ROOT / "tests" / "parallel_cases.py", tmp_path, "restart")
    continued = json.loads((tmp_path / "rank0of1.json").read_text())["restart"]
    assert continued == pytest.approx(seen(folder, "restart")[0], rel=1e-9)
