import os
import warnings

import pytest
from hypothesis import settings

import cores

os.environ["MPLBACKEND"] = "Agg"
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # pytest's flags are not PETSc's business

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def quiet_compiler_cache():
    """Loopy warns of its own cache at times, which must not fail the tests that turn warnings into errors."""
    warnings.filterwarnings("ignore", message=".*key collision in cache")


@pytest.fixture(autouse=True)
def no_option_is_left_in_petscs_database():
    """The next stepper would take it for the command line's."""
    from firedrake.petsc import PETSc

    before = PETSc.Options().getAll()
    yield
    assert PETSc.Options().getAll() == before


@pytest.fixture(autouse=True)
def share_the_cores():
    with cores.shared():
        yield
