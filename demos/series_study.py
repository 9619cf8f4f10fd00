"""A benchmark with a series solution: its error under refinement, and its pressure beside the series."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import biotfd
import study
from biotfd import BDFStepper, Recorder
from biotfd.reference import BarryMercer, Cryer, Mandel, Terzaghi


@dataclass
class SeriesStudy:
    """A convergence study of one benchmark, on meshes with `cells` across. `options` go to its problem."""

    name: str
    benchmark: Terzaghi | Mandel | Cryer | BarryMercer
    #: The times at which the error is taken.
    times: Sequence[float]
    cells: Sequence[int]
    #: The ends of the line along which profiles are drawn. The history is that of its first point.
    line: tuple[Sequence[float], Sequence[float]]
    options: dict = field(default_factory=dict)

    def table(self, cells: Sequence[int] | None = None) -> pd.DataFrame:
        """The relative error of the pressure, for each mesh and time."""
        rows = []
        for count in cells or self.cells:
            problem = self.benchmark.problem(count, **self.options)
            # Error control keeps the time error far below that of the mesh.
            for t in BDFStepper(problem, 5, self.times[0] / 100, rtol=1e-6).sample(self.times):
                rows.append({"cells": count, "t": t, "pressure_error": self.benchmark.pressure_error(problem)})
        return pd.DataFrame(rows)

    def draw(self, figure: Figure) -> None:
        """Plot profiles and a history of the pressure on the finest mesh, beside the series."""
        problem = self.benchmark.problem(self.cells[-1], **self.options)
        points = np.linspace(*self.line, 17)
        recorder = Recorder(problem, probes={str(index): point for index, point in enumerate(points)})
        times = np.union1d(np.geomspace(self.times[0] / 10, self.times[-1], 30), self.times)
        for _ in BDFStepper(problem, 5, times[0] / 100, rtol=1e-4).sample(times):
            recorder.record()
        pressures = recorder.table.set_index("t").filter(like="pressure@")

        profiles, history = figure.subplots(1, 2)
        fine = np.linspace(*self.line, 200)
        length = np.linalg.norm(np.subtract(*self.line))
        for t in self.times:
            profiles.plot(np.linspace(0, length, 200), self.benchmark.pressure(fine, t), "k-", linewidth=0.8)
            profiles.plot(np.linspace(0, length, 17), pressures.loc[t], "o", fillstyle="none", label=f"t = {t:.3g}")
        profiles.set(xlabel=f"distance from {tuple(self.line[0])} toward {tuple(self.line[1])}", ylabel="pressure")
        history.semilogx(times, [self.benchmark.pressure(points[:1], t)[0] for t in times], "k-", label="series")
        history.semilogx(times, pressures["pressure@0"], "o", fillstyle="none", label="biotfd")
        history.set(xlabel="t", ylabel=f"pressure at {tuple(self.line[0])}")
        profiles.legend()
        history.legend()

    def main(self, description: str | None) -> None:
        args = biotfd.parse_args(study.parser(description))
        study.publish(self.name, self.table(), self.draw, args.output)
