"""Install what setup.cfg asks for and the running Python lacks.

Given a command line, only what that command needs goes into the user's own environment.
With --images in front, so does what images need. Given --all, everything does.
"""

import configparser
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

TOOLS = {"--all", "pytest", "ruff", "mypy", "jupyter", "sphinx-build"}


def installed(requirement: str) -> bool:
    """One that is too old is reported, and left alone: Firedrake may be compiled against it."""
    name, _, least = requirement.partition(">=")
    try:
        version = metadata.version(name)
    except metadata.PackageNotFoundError:
        return False
    if numbers(version) < numbers(least):
        print(f"biotfd: it needs {requirement}, and {sys.prefix} has {version}", file=sys.stderr)
    return True


def numbers(version: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", version)))


def main(command: list[str]) -> int:
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg")
    wanted = config["options"]["install_requires"].split()
    if command[:1] == ["--images"]:
        wanted += config["options.extras_require"]["images"].split()
        command = command[1:]
    if TOOLS.intersection(command[:3]):
        wanted += config["options.extras_require"]["dev"].split()
    missing = [requirement for requirement in dict.fromkeys(wanted) if not installed(requirement)]
    if not missing:
        return 0
    print(f"biotfd: installing into {sys.prefix}: {' '.join(missing)}", file=sys.stderr)
    return subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing], stdout=sys.stderr)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
