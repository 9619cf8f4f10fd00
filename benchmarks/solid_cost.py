"""What anisotropy, creep and finite strain cost over the linear isotropic solid, on a footing in 3D."""

import argparse

import pandas as pd

import runs

SOLIDS = ("linear", "anisotropic", "creeping", "neo-Hookean")
# It compresses the soil under the footing by a fifth.
LOAD = 7e3


def main(cells: int, repeats: int) -> None:
    """Print the cost of each solid: that of its quickest run."""
    for shape in ((), ("--tetrahedra",)):
        options = {name: ("--solid", name, "--load", LOAD, "--order", 2, "--steps", 32, *shape) for name in SOLIDS}
        for each in options.values():
            runs.footing("--cells", 2, *each)  # fills the compiler caches
        results = [runs.footing("--cells", cells, *options[name]) | {"solid": name} for name in SOLIDS * repeats]
        table = pd.DataFrame(results).sort_values("seconds").drop_duplicates("solid").set_index("solid")
        print("tetrahedra" if shape else "hexahedra")
        table = table[["seconds", "peak_GB", "sweeps", "nonlinear_iterations", "compression"]]
        runs.show(table.assign(over_linear=table.seconds / table.seconds["linear"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=12)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    main(args.cells, args.repeats)
