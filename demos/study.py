"""What the demos that make a table and a figure share."""

import argparse
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from firedrake import COMM_WORLD
from matplotlib.figure import Figure

import biotfd

DATA = Path(__file__).resolve().parents[1] / "data"


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the flag --output, which every study has."""
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    result.add_argument("--output", type=Path, default=Path("output"), help="the folder for the CSV and the PNG")
    return result


def published(name: str) -> pd.DataFrame:
    """Values that do not come from biotfd; data/README.md gives their origin."""
    return pd.read_csv(DATA / "reference" / f"{name}.csv")


def with_rates(table: pd.DataFrame, by: list[str], size: str, errors: list[str]) -> pd.DataFrame:
    """Add a column of convergence rates for each error column, within each group of rows."""
    groups = table.groupby(by, sort=False).groups.values() if by else [table.index]
    for rows in groups:
        for name in errors:
            rates = biotfd.analysis.convergence_rates(table.loc[rows, size], table.loc[rows, name])
            table.loc[rows, f"{name}_rate"] = rates
    return table


def publish(
    name: str, table: pd.DataFrame, draw: Callable[[Figure], object], folder: Path, shown: object = None
) -> None:
    """Write NAME.csv and NAME.png, and print the table, or `shown` in its place."""
    biotfd.write_csv(table, folder / f"{name}.csv")
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    draw(figure)
    if COMM_WORLD.rank == 0:
        figure.savefig(folder / f"{name}.png", dpi=100)
        print(table.to_string(index=False, float_format="{:.4g}".format) if shown is None else shown)
        print(f"wrote {name}.csv and {name}.png in {folder}")
