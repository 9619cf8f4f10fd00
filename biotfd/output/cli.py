"""A script's own flags and PETSc's options on one command line."""

import argparse
import contextlib
import io
import re
import sys

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

_OPTION = re.compile(r"--?[A-Za-z]")


def parse_args(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Like ``parser.parse_args()``, but leaves the options with one dash to PETSc.

    An unknown flag with two dashes is refused at once. PETSc reports at exit the options that nothing has read.

    Args:
        parser: The script's parser. Its abbreviations are turned off.
    """
    parser.allow_abbrev = False
    with contextlib.ExitStack() as quiet:
        if COMM_WORLD.rank:
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        own = _own_words(parser, sys.argv[1:])
        # PETSc has read the whole command line, and would report the script's flags as unused.
        for word in filter(_OPTION.match, own):
            PETSc.Options().delValue(word)
        return parser.parse_args(own)


def _has_flag(parser: argparse.ArgumentParser, flag: str) -> bool:
    """Whether the parser defines exactly this flag.

    argparse has no public list of flags, but it refuses to define one twice. Unlike a trial parse, this runs no
    action; unlike the help text, it sees suppressed flags.
    """
    child = argparse.ArgumentParser(parents=[parser], add_help=False)
    try:
        child.add_argument(flag)
    except argparse.ArgumentError:
        return True
    return False


def _own_words(parser: argparse.ArgumentParser, words: list[str]) -> list[str]:
    """The command line without PETSc's options and their values."""
    own = []
    after_petsc_option = False
    for word in words:
        if not _OPTION.match(word):
            if not after_petsc_option:
                own.append(word)
            after_petsc_option = False
        elif word.startswith("--") or _has_flag(parser, word):
            name = word.partition("=")[0]
            if "_" in name and not _has_flag(parser, name):
                parser.error(f"unknown flag {name}; an option for PETSc takes one dash: {name[1:]}")
            own.append(word)
            after_petsc_option = False
        elif _has_flag(parser, "-" + word.partition("=")[0]) and word != "-help":
            parser.error(f"{word} needs two dashes: -{word}")
        elif "=" in word:
            parser.error(f"PETSc does not read {word}; write {word.replace('=', ' ', 1)}")
        else:
            after_petsc_option = True
    return own
