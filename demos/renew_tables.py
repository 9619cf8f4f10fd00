"""Recompute the tables in data/tables, which the regression tests compare with."""

import argparse
from collections.abc import Callable

import pandas as pd
from firedrake.petsc import PETSc

import barry_mercer
import biotfd
import cryer
import mandel
import paper_balancing
import paper_brain
import paper_orders
import paper_toy
import step_counts
import study
import terzaghi

TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    **{demo.__name__: demo.table for demo in (paper_orders, paper_balancing, paper_toy, paper_brain, step_counts)},
    **{demo.__name__: demo.STUDY.table for demo in (terzaghi, mandel, cryer, barry_mercer)},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, help="by default all tables")
    for name in biotfd.parse_args(parser).only:
        biotfd.write_csv(TABLES[name](), study.DATA / "tables" / f"{name}.csv")
        PETSc.Sys.Print(f"renewed {name}.csv")
