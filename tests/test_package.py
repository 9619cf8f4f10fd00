"""The launcher, the wheel, and the shape of the package."""

import ast
import os
import shutil
import subprocess

import pytest
from packaging.version import Version
from pyop2 import compilation
from pyop2.compilation import LinuxGnuCompiler

import biotfd
from support import ENVIRONMENT, ROOT, python

# Each layer may import from those before it. Every layer must be able to keep its work off the tape.
LAYERS = [
    "compiler",
    "checksums",
    "errors",
    "input_limits",
    "interrupts",
    "parallel",
    "presets",
    "adjoint.annotation",
    "adjoint.block",
    "adjoint.guards",
    "spaces",
    "entity_values",
    "facets",
    "vertices",
    "points",
    "mesh",
    "fields",
    "system",
    "series",
    "fem",
    "solver",
    "stepping",
    "adjoint",
    "problems",
    "running",
    "physics",
    "studies",
    "analysis",
    "output",
    "reference",
]
APART = dict.fromkeys(["system", "series", "fem", "solver", "stepping", "running"], {"mesh"})
APART["physics"] = {"stepping", "running"}


def layer_of(module):
    return next(layer for layer in LAYERS if f"{module}.".startswith(f"biotfd.{layer}."))


def test_imports_point_one_way():
    for source in (ROOT / "biotfd").rglob("[a-z]*.py"):
        layer = layer_of(".".join(source.relative_to(ROOT).with_suffix("").parts))
        imports = [
            node.module for node in ast.walk(ast.parse(source.read_text())) if isinstance(node, ast.ImportFrom)
        ]
        used = {layer_of(module) for module in imports if module.startswith("biotfd.")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]) - APART.get(layer, set()), source


def test_no_module_uses_a_private_name_of_another():
    trees = {source: ast.parse(source.read_text()) for source in (ROOT / "biotfd").rglob("*.py")}

    def private(tree, own):
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        names = {node.attr for node in attributes if (ast.unparse(node.value) == "self") == own}
        names |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef if own else ast.alias)}
        return {name for name in names if name.startswith("_") and not name.endswith("__")}

    defined = set().union(*(private(tree, own=True) for tree in trees.values()))
    used = {
        source.name: private(tree, own=False) & defined - private(tree, own=True) for source, tree in trees.items()
    }
    assert {name: names for name, names in used.items() if names} == {}


@pytest.mark.parametrize(("version", "is_off"), [("14.2", False), ("15.3", True)])
def test_the_loop_vectoriser_is_off_where_it_is_faulty(version, is_off):
    compiler = LinuxGnuCompiler(version=Version(version))
    assert ("-fno-tree-loop-vectorize" in compiler.cflags) == is_off


def test_the_compiler_is_asked_for_its_version_once(monkeypatch):
    found = compilation.sniff_compiler("cc")
    monkeypatch.delattr(subprocess, "run")
    assert compilation.sniff_compiler("cc") is found


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in biotfd.__all__ if f"biotfd.{name}" not in manual] == []


@pytest.mark.parametrize("way", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy_runs_a_study_outside_the_checkout(tmp_path, way):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "biotfd", source / "biotfd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    if way == "wheel":
        python("-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, source)
    for command in ("init", "add .", "-c user.name=test -c user.email=test commit -m all") * (way == "git"):
        subprocess.run(["git", *command.split()], cwd=source, check=True, capture_output=True)
    package = next(tmp_path.glob("biotfd-*.whl"), f"git+{source.as_uri()}")
    python("-m", "pip", "install", *offline, "--target", site, package)
    for name in ("seabed.py", "study.py"):
        shutil.copy(ROOT / "demos" / name, tmp_path)
    python("seabed.py", cwd=tmp_path, env=ENVIRONMENT | {"PYTHONPATH": str(site)})
    assert (tmp_path / "output" / "seabed.png").exists()
    modules = [{path.relative_to(root) for path in (root / "biotfd").rglob("*.py")} for root in (site, ROOT)]
    assert modules[0] == modules[1]


def test_run_uses_the_active_firedrake(tmp_path):
    command = [
        ROOT / "run",
        "python",
        "-c",
        "import importlib.util as u; print(u.find_spec('biotfd').origin); exit(7)",
    ]
    environment = ENVIRONMENT | {"BIOTFD_HOME": str(tmp_path / "home"), "PYTHONPATH": "", "BIOTFD_INSTALL": ""}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout.strip()) == (7, biotfd.__file__) and not (tmp_path / "home").exists()


def run_on_a_new_machine(tmp_path, scripts, stamps=(), **variables):
    """./run, where these scripts and the basic tools are the only programs."""
    home, tools = tmp_path / "home", tmp_path / "bin"
    for stamp in stamps:
        (home / stamp).parent.mkdir(parents=True, exist_ok=True)
        (home / stamp).write_text(f"#!/bin/sh\necho {stamp}\n")
        (home / stamp).chmod(0o755)
    tools.mkdir()
    for name in [
        "bash",
        "env",
        "dirname",
        "basename",
        "id",
        "mkdir",
        "flock",
        "tail",
        "touch",
        "rm",
        "xargs",
        "grep",
        "echo",
    ]:
        if name not in scripts:
            (tools / name).symlink_to(shutil.which(name, path=os.defpath))
    for name, body in scripts.items():
        (tools / name).write_text(f"#!/bin/sh\n{body}\n")
        (tools / name).chmod(0o755)
    environment = {"PATH": str(tools), "BIOTFD_HOME": str(home), **variables}
    return subprocess.run([ROOT / "run", "echo", "started"], env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("program", ["micromamba", "mamba", "conda"])
def test_with_conda_on_the_path_it_installs_from_the_environment_file(tmp_path, program):
    result = run_on_a_new_machine(tmp_path, {program: 'echo "$@"; exit 1'})
    assert result.returncode == 1 and f"--file {ROOT}/tools/environment.yml" in result.stderr


@pytest.mark.parametrize(("chosen", "python"), [("", "2026.10/venv"), ("conda", "2026.10-conda/env")])
def test_an_earlier_build_is_used_unless_a_variable_chooses(tmp_path, chosen, python):
    stamps = ["2026.10/stamps/firedrake", "2026.10/venv/bin/python"]
    stamps += ["2026.10-conda/stamps/firedrake", "2026.10-conda/env/bin/python"]
    stamps = [f"firedrake-{each}" for each in stamps]
    result = run_on_a_new_machine(tmp_path, {"conda": "exit 1"}, stamps, BIOTFD_INSTALL=chosen)
    assert result.stdout.split() == [f"firedrake-{python}/bin/python", "started"]


@pytest.mark.parametrize(
    ("scripts", "chosen", "message"),
    [
        ({}, "", "Debian or Ubuntu"),
        ({"apt-get": "", "python3": "", "id": "echo 1000", "sudo": "exit 1"}, "", "root or sudo"),
        ({}, "conda", "needs micromamba"),
    ],
)
def test_with_no_way_open_it_says_what_to_install(tmp_path, scripts, chosen, message):
    result = run_on_a_new_machine(tmp_path, scripts, BIOTFD_INSTALL=chosen)
    assert result.returncode == 1 and message in result.stderr and "micromamba, mamba or conda" in result.stderr


def test_a_failed_build_shows_its_cause_and_goes_on_from_there(tmp_path):
    scripts = {
        "python": "exit 1",
        "apt-get": "exit 1",
        "python3": '[ "$1" = -c ] || { echo "the disk is full"; exit 1; }',
    }
    result = run_on_a_new_machine(tmp_path, scripts, ["firedrake-2026.10/stamps/system_packages"])
    assert result.returncode == 1 and not result.stdout
    assert "[1/6]" not in result.stderr and "[2/6]" in result.stderr and "the disk is full" in result.stderr
