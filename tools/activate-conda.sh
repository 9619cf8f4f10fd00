# The variables that the environment under $prefix needs. It is never activated, so no shell hook is needed.
unset PETSC_ARCH VIRTUAL_ENV PYTHONHOME
export PETSC_DIR=$prefix/env PATH=$prefix/env/bin:$PATH PYTHONNOUSERSITE=1
# PyOP2 knows a compiler by its plain name, and would link no shared library with another.
export OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran
