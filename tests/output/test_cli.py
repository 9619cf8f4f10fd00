"""`parse_args` tells a script's flags from PETSc's options, whatever kind of parser the script has."""

import argparse
import sys

import pytest

from biotfd import parse_args


def parsed(monkeypatch, line, **settings):
    parser = argparse.ArgumentParser(**settings)
    parser.add_argument("mesh")
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("-n", type=int)
    parser.add_argument_group("hidden").add_argument("--dry_run", action="store_true", help=argparse.SUPPRESS)
    parser.add_mutually_exclusive_group().add_argument("-quiet", action="store_true", help=argparse.SUPPRESS)
    parser.add_subparsers().add_parser("plot")
    monkeypatch.setattr(sys, "argv", ["script", *line.split()])
    return vars(parse_args(parser))


@pytest.mark.parametrize("settings", [{}, {"conflict_handler": "resolve"}, {"add_help": False, "usage": "none"}])
def test_own_flags_are_kept_and_petscs_are_left(monkeypatch, settings):
    line = "-ksp_type cg --steps=3 -ksp_monitor -n -2 -no_signal_handler -quiet a.msh --dry_run -help -ksp_type cg"
    expected = {"mesh": "a.msh", "steps": 3, "n": -2, "dry_run": True, "quiet": True}
    assert parsed(monkeypatch, line, **settings) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.msh", "required: --steps"),
        ("a.msh -steps 3", "needs two dashes: --steps"),
        ("a.msh --steps 3 -dry_run", "needs two dashes: --dry_run"),
        ("a.msh --steps 3 --ksp_type cg", "takes one dash: -ksp_type"),
        ("a.msh --steps 3 -ksp_type=cg", "write -ksp_type cg"),
        ("a.msh --steps 3 --ste", "unrecognized arguments: --ste"),
    ],
)
def test_a_mistake_is_named(monkeypatch, capsys, line, message):
    with pytest.raises(SystemExit):
        parsed(monkeypatch, line)
    assert message in capsys.readouterr().err
