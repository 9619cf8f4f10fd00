"""A flag that keeps the C compiler from making wrong kernels."""

from pyop2.compilation import LinuxGnuCompiler

# GCC 15.3 vectorises some sums over quadrature points into code that reads memory it has not set. The Darcy matrix
# at finite strain then holds NaN or any number, at random. Firedrake's own remedy, -O2, is not enough.
_FIRST_FAULTY = 15
_FLAG = "-fno-tree-loop-vectorize"


def avoid_wrong_kernels() -> None:
    """It holds for all kernels of this process. PyOP2 alone knows which compiler it has, so it is told the rule."""
    own = LinuxGnuCompiler.bugfix_cflags.fget

    def flags(compiler: LinuxGnuCompiler) -> tuple[str, ...]:
        is_faulty = compiler._version is not None and compiler._version.major >= _FIRST_FAULTY
        return (*own(compiler), _FLAG) if is_faulty else own(compiler)

    LinuxGnuCompiler.bugfix_cflags = property(flags)
