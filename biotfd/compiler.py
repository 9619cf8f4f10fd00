"""How PyOP2 calls the C compiler. Both changes hold for all kernels of this process."""

from pyop2 import compilation
from pyop2.caching import memory_cache
from pyop2.compilation import LinuxGnuCompiler
from pyop2.mpi import COMM_WORLD

# GCC 15.3 vectorises some sums over quadrature points into code that reads memory it has not set. The Darcy matrix
# at finite strain then holds NaN or any number, at random. Firedrake's own remedy, -O2, is not enough.
_FIRST_FAULTY = 15
_FLAG = "-fno-tree-loop-vectorize"


def avoid_wrong_kernels() -> None:
    """PyOP2 alone knows which compiler it has, so it is told the rule."""
    own = LinuxGnuCompiler.bugfix_cflags.fget

    def flags(compiler: LinuxGnuCompiler) -> tuple[str, ...]:
        is_faulty = compiler._version is not None and compiler._version.major >= _FIRST_FAULTY
        return (*own(compiler), _FLAG) if is_faulty else own(compiler)

    LinuxGnuCompiler.bugfix_cflags = property(flags)


def identify_once() -> None:
    """PyOP2 would start the compiler twice for each kernel, even a cached one, only to learn its version."""
    compilation.sniff_compiler = memory_cache(
        hashkey=lambda exe, comm=COMM_WORLD: exe, get_comm=lambda exe, comm=COMM_WORLD: comm
    )(compilation.sniff_compiler)
