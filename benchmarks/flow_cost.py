"""What nonlinear and conservative flow cost over linear, continuous flow, on a footing in 3D."""

import argparse

import pandas as pd

import runs

FLOWS = {"linear": (), "nonlinear": ("--softening", 100), "conservative": ("--flow", "conservative")}


def main(cells: int) -> None:
    """Print the cost of each kind of flow, and that of the conservative one under multigrid."""
    for shape in ((), ("--tetrahedra",)):
        results = {}
        for name, options in FLOWS.items():
            runs.footing("--cells", 2, *shape, *options)  # fills the compiler caches
            results[name] = runs.footing("--cells", cells, "--order", 2, "--steps", 32, *shape, *options)
        table = pd.DataFrame(results).T.infer_objects()
        print("tetrahedra" if shape else "hexahedra")
        runs.show(table.assign(over_linear=table.seconds / table.seconds["linear"]))
    print("the conservative flow block under multigrid")
    options = ("--tetrahedra", "--steps", 2, *FLOWS["conservative"], "-biot_block_solver", "multigrid")
    runs.show(pd.DataFrame({n: runs.footing("--cells", n, *options) for n in (cells // 2, cells, 2 * cells)}).T)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=12)
    main(parser.parse_args().cells)
