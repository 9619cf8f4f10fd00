# What tools/install-on-conda takes from conda-forge. Firedrake is not there, and is compiled against this PETSc.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - petsc=3.26.*=real_*
  - petsc4py=3.26.0
  - openmpi
  - mpi4py
  - numpy
  # Firedrake compiles its kernels at run time too.
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - ninja
  - pkg-config
  - cython
  - pkgconfig
  - pip
  - setuptools
  - wheel
