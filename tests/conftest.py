import os

from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # pytest's flags are not PETSc's business

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("quick")
