"""Opening a checkpoint under any name."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import firedrake as fd
from mpi4py import MPI


@contextmanager
def opened(path: Path, mode: str, comm: MPI.Comm) -> Iterator[fd.CheckpointFile]:
    """PETSc takes ${x} in a name for a variable. So such a file, which must exist, is opened through a link."""
    with ExitStack() as stack:
        if "${" in str(path):
            link = Path(stack.enter_context(tempfile.TemporaryDirectory()), "restart.h5")
            link.symlink_to(path.absolute())
            path = link
        yield stack.enter_context(fd.CheckpointFile(str(path), mode, comm=comm))
