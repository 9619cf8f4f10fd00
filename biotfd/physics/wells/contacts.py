"""Where the wells with a radius touch the cells of one network."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from biotfd.errors import at
from biotfd.fem.sparsity import reciprocal
from biotfd.parallel import global_sum, least_of, on_any_rank
from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.geometry import per_cell
from biotfd.physics.tensors import as_tensor
from biotfd.physics.wells.equivalent_radius import Surroundings, UnitSource
from biotfd.physics.wells.track import Cloud, Stretch
from biotfd.physics.wells.well import Well
from biotfd.points import corners_of, finest, located
from biotfd.spaces import at_nodes, cellwise

# A boundary that passes a well within this share of a cell's diameter is too close for the mesh to tell how close.
_CLEARANCE = 0.1
# What an end takes away is read at this share of the diameter from the line.
_BESIDE = 1e-3
# Values that differ by less than this share are the same but for round-off.
_SAME = 1e-9


class Contacts:
    """Functions with a value for each cell. A cell that holds a part of a well is a *contact*.

    Attributes:
        owner: The index of its well, and -1 in the other cells.
        length: The well's length in it; in 2D, its share of the well.
        share: That length over the well's.
        direction: The well's mean direction there.
        log_radius: The logarithm of the equivalent radius.
        first_point: That of its well.
        arm: From there to where `at_well` reads.
        functions: All of these, and what else its expressions hold.
    """

    def __init__(self, flow: ContinuousFlow, network: int, wells: Sequence[Well], start: Sequence[Expr]) -> None:
        """`start` are the networks' initial pressures."""
        self._start = start
        self._flow = flow
        self._network = network
        self._wells = wells
        self._mesh = mesh = flow.model.mesh
        self._space = flow.Q[network].collapse()
        self.functions: list[fd.Function] = []
        corners = [_checked_corners(well, flow.model.dim) for well in wells]
        labels = [well.label for well, own in zip(wells, corners, strict=True) for _ in own]
        located(mesh, np.vstack(corners), labels)
        self._stretches = [each for index, own in enumerate(corners) for each in Stretch.along(index, own)]
        self._finest = finest(mesh)
        points = [each.winding(0, each.length, self._finest) for each in self._stretches]
        self._cloud = cloud = Cloud(mesh, points)
        surroundings = self._surroundings()
        shares = [_shares(*each) for each in zip(surroundings, points, cloud.inside, strict=True)]
        self._weights = cloud.own([each.length * own for each, own in zip(self._stretches, shares, strict=True)])

        owners = np.array([each.well for each in self._stretches])[cloud.group]
        self.length = self._function(self._by_cell(1))
        self.owner = self._function(np.where(self.length.dat.data_ro > 0, self._means(owners).round(), -1))
        self._refuse_shared_cells(owners)
        self.share = self._function(self.length.dat.data_ro * self.of_owner(reciprocal(self.sums(self.length))))
        directions = np.array([each.direction for each in self._stretches])[cloud.group]
        self.direction = self._function(np.transpose([self._means(each) for each in directions.T]))
        self._refuse_grazing(surroundings)
        self.log_radius = self._function(self._means(self._log_radii(surroundings, cloud.own(points))))
        self._reading = self._representer() if flow.degree else None
        self.first_point = self._function(self.of_owner(np.array([own[0] for own in corners])))
        self.arm = self._function(self._positions() - self.first_point.dat.data_ro)

    def _function(self, values: np.ndarray) -> fd.Function:
        self.functions.append(function := cellwise(self._mesh, shape=values.shape[1:]))
        function.dat.data_wo[:] = values
        return function

    def _by_cell(self, values: Any) -> np.ndarray:
        """The integral along the well in each cell, of values at the points."""
        return self._cloud.load(cellwise(self._mesh).function_space(), self._weights * values).dat.data_ro

    def _means(self, values: np.ndarray) -> np.ndarray:
        return self._by_cell(values) * reciprocal(self.length.dat.data_ro)

    def cells(self, index: int | None = None) -> np.ndarray:
        """A mask of the contacts of one well, or of all."""
        return self.owner.dat.data_ro >= 0 if index is None else self.owner.dat.data_ro == index

    def of_owner(self, by_well: np.ndarray) -> np.ndarray:
        """For each cell the entry of its well, or zero."""
        return np.concatenate([by_well, np.zeros_like(by_well[:1])])[self.owner.dat.data_ro.astype(int)]

    def sums(self, by_cell: fd.Function | fd.Cofunction) -> np.ndarray:
        """Over the contacts of each well."""
        owners = self.owner.dat.data_ro.astype(int) + 1
        own = np.bincount(owners, by_cell.dat.data_ro, len(self._wells) + 1)[1:]
        return global_sum(self._mesh.comm, own.astype(float))

    def by_well(self, values: Sequence[Any]) -> Expr:
        """A uniform value for each well, as one expression. Plain numbers go into one Function."""
        is_plain = [isinstance(value, Real | ufl.classes.ScalarValue | ufl.classes.Zero) for value in values]
        numbers = np.array([float(value) if own else 0.0 for value, own in zip(values, is_plain, strict=True)])
        result = self._function(self.of_owner(numbers)) if numbers.any() else ufl.zero()
        others = [(index, value) for index, value in enumerate(values) if not is_plain[index]]
        return result + self._choice(others) if others else result

    def _choice(self, values: Sequence[tuple[int, Expr]]) -> Expr:
        """By bisection, so that a cell's work hardly grows with the number of wells."""
        if len(values) == 1:
            return self.only_at(*values[0])
        half = len(values) // 2
        is_later = self.owner > values[half][0] - 0.5
        return fd.conditional(is_later, self._choice(values[half:]), self._choice(values[:half]))

    def only_at(self, well: Any, value: Expr) -> Expr:
        """The value in the contacts of the well with this index, and zero elsewhere."""
        return fd.conditional(abs(self.owner - well) < 0.5, value, 0)

    def at_well(self, expression: Expr) -> Expr:
        """In each contact, the mean along the well of a pressure or of its test function."""
        return expression if self._reading is None else fd.cell_avg(self._reading * expression)

    def assembled(self, amount: Expr) -> fd.Cofunction:
        """Its value in each cell."""
        return fd.assemble(
            per_cell(self._mesh, (amount + fd.Constant(0.0)) * fd.TestFunction(self.owner.function_space()))
        )

    def lying_where(self, marks: fd.Function) -> list[Well]:
        """The wells that have a stretch along which a linear Function is 1."""
        cloud = self._cloud
        below = cloud.sums(cloud.values(marks) < 1 - _CLEARANCE / 10)
        return [self._wells[each.well] for each, count in zip(self._stretches, below, strict=True) if not count]

    def varies(self, expression: Expr) -> bool:
        """Whether a vector has several values along any well."""
        cloud = self._cloud
        values = cloud.values(expression)
        means = cloud.sums(values) * reciprocal(cloud.sums(np.ones(len(values))))[:, None]
        firsts = np.unique([each.well for each in self._stretches], return_index=True)[1]
        expected = means[firsts[[each.well for each in self._stretches]]][cloud.group]
        return on_any_rank(self._mesh.comm, (abs(values - expected) > _SAME * abs(means).max()).any())

    def across(self, mobility: Expr) -> Expr:
        """The geometric mean of a mobility in the well's cross-section."""
        if not mobility.ufl_shape:
            return mobility
        e = self.direction
        square = fd.det(mobility) if len(e) == 2 else fd.dot(e, fd.cofac(mobility) * e) / (fd.dot(e, e) + 1e-30)
        return fd.conditional(square > 0, fd.sqrt(fd.conditional(square > 0, square, 1)), 0)

    def _surroundings(self) -> list[Surroundings]:
        cloud = self._cloud
        model = self._flow.model
        counts = cloud.sums(np.ones(len(cloud.group)))
        tensors = self._mobilities(cloud)
        images = self._images()
        diameters = cloud.values(cellwise(self._mesh).interpolate(fd.CellDiameter(self._mesh)))
        found = []
        for stretch, count, tensor, size in zip(
            self._stretches, counts, cloud.sums(tensors), cloud.sums(diameters), strict=True
        ):
            if not count:
                raise ValueError(f"{self._wells[stretch.well].label} at {at(stretch.start)} lies outside the mesh")
            is_open = np.linalg.eigvalsh(stretch.across @ tensor @ stretch.across.T)[0] > 0
            found.append(
                Surroundings(stretch, tensor if is_open else np.eye(model.dim), size / count, images[stretch.well])
            )
        return found

    def _mobilities(self, cloud: Cloud) -> np.ndarray:
        """A tensor at each point, at the initial pressures. Only their ratios count.

        A law that vanishes there is read at its placeholders.
        """
        model = self._flow.model
        mobility = as_tensor(model.stated_mobility[self._network], model.dim)
        tensors = cloud.values(mobility)
        if among := model.symbols.among(mobility):
            start = {
                symbol: fd.Function(symbol.function_space()).interpolate(pressure)
                for symbol, pressure in zip(model.symbols.pressures, self._start, strict=False)
                if symbol in among
            }
            at_start = cloud.values(ufl.replace(mobility, start))
            tensors = np.where(at_start.any(axis=(1, 2), keepdims=True), at_start, tensors)
        return np.where(np.isfinite(tensors).all(axis=(1, 2), keepdims=True), tensors, np.eye(model.dim))

    def _images(self) -> np.ndarray:
        """For both ends of each well, (K - K')/(K + K') with the mobility K' beyond the end, or else zero."""
        if self._flow.model.dim == 2:
            return np.ones((len(self._wells), 2))
        near = _CLEARANCE * self._finest
        groups = []
        for index in range(len(self._wells)):
            own = [each for each in self._stretches if each.well == index]
            for stretch, end, outward in ((own[0], 0, -near), (own[-1], own[-1].length, near)):
                groups += [
                    stretch.ring(near / 100) + (end + side - stretch.length / 2) * stretch.direction
                    for side in (-outward, outward)
                ]
        cloud = Cloud(self._mesh, groups)
        within, beyond = cloud.sums(np.trace(self._mobilities(cloud), axis1=1, axis2=2)).reshape(-1, 2).T
        return np.where(within > 0, np.maximum(within - beyond, 0) * reciprocal(within + beyond), 1).reshape(-1, 2)

    def _refuse_shared_cells(self, owners: np.ndarray) -> None:
        spread = self._means(owners**2) - self._means(owners) ** 2
        if on_any_rank(self._mesh.comm, (shared := spread > 1e-7).any()):
            centres = at_nodes(self.owner.function_space(), self._mesh.coordinates)
            place = at(least_of(self._mesh.comm, -spread[shared], centres[shared]))
            raise ValueError(f"two Wells with a radius share the cell at {place}; refine the mesh there")

    def _refuse_grazing(self, surroundings: Sequence[Surroundings]) -> None:
        rings = Cloud(self._mesh, [each.stretch.ring(_CLEARANCE * each.diameter) for each in surroundings])
        for stretch, around, on in zip(self._stretches, rings.inside, self._cloud.inside, strict=True):
            if abs(around - on) > 0.05:
                raise ValueError(
                    f"{self._wells[stretch.well].label} from {at(stretch.start)} leaves the mesh, or is "
                    "within a tenth of a cell of its boundary. Move it onto the boundary, or refine the mesh there"
                )

    def _overhangs(self, surroundings: Sequence[Surroundings]) -> Iterator[np.ndarray]:
        """For each stretch, the load of the source beyond its two ends."""
        if self._flow.model.dim == 2:
            yield from np.zeros((len(surroundings), 1))
            return
        twice = [each for each in surroundings for _ in range(2)]
        starts = [first for each in surroundings for first in (-each.overhang, each.stretch.length)]
        groups = [
            each.stretch.winding(first, first + each.overhang, self._finest)
            for each, first in zip(twice, starts, strict=True)
        ]
        cloud = Cloud(self._mesh, groups)
        weights = cloud.own(
            [
                each.overhang * _shares(each, points, inside) * each.strengths(points)
                for each, points, inside in zip(twice, groups, cloud.inside, strict=True)
            ]
        )
        for index in range(len(surroundings)):
            yield cloud.load(self._space, weights * (cloud.group // 2 == index)).dat.data_ro

    def _log_radii(self, surroundings: Sequence[Surroundings], points: np.ndarray) -> np.ndarray:
        """That of the equivalent radius, at each of this rank's points."""
        cloud = self._cloud
        experiment = UnitSource(self._flow, self._network)
        logs = np.zeros(len(points))
        for index, (each, beyond) in enumerate(zip(surroundings, self._overhangs(surroundings), strict=True)):
            own = cloud.group == index
            source = cloud.load(self._space, self._weights * own).dat.data_ro + beyond
            pressures = cloud.values(experiment.pressure(each, source))[own]
            pressures += each.cut_off(points[own], (_BESIDE * each.diameter) ** 2)
            # An ellipse acts as a circle with its mean semi-axis (Peaceman 1983).
            logs[own] = -2 * np.pi * pressures - np.log(each.semi_axes.mean())
        return logs

    def _representer(self) -> fd.Function:
        """The polynomial φ in each contact with which the cell's mean of φ p is the well's mean of p."""
        result = cellwise(self._mesh, self._flow.degree)
        space = result.function_space()
        options = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "lu"}
        mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx)
        fd.solve(mass, result, self._cloud.load(space, self._weights), solver_parameters=options)
        # With the quadrature of the terms, so that these conserve the fluid on crooked cells too.
        means = self.assembled(fd.cell_avg(result * fd.Function(self._space).assign(1))).dat.data_ro
        result.dat.data[space.cell_node_list[: len(means)]] *= reciprocal(means)[:, None]
        self.functions.append(result)
        return result

    def _positions(self) -> np.ndarray:
        x = fd.SpatialCoordinate(self._mesh)
        read = (fd.Function(self._space).interpolate(each) for each in x)
        return np.transpose([self.assembled(self.at_well(each)).dat.data_ro for each in read])


def _checked_corners(well: Well, dim: int) -> np.ndarray:
    corners = corners_of(well.label, well.point, dim)
    if dim == 1 or (dim == 2) != (not np.ptp(corners, axis=0).any()):
        raise ValueError(f"the radius of {well.label} needs a point in 2D, or a line through several points in 3D")
    return corners


def _shares(around: Surroundings, points: np.ndarray, inside: float) -> np.ndarray:
    """The share of each point. In a corner of the body, a direction counts as much as the flow takes it."""
    shares = np.full(len(points), 1 / len(points))
    if inside in (0, 1):
        return shares
    offsets = (points - around.stretch.start) @ around.stretch.across.T
    density = (offsets**2).sum(axis=1) / around.squares(points)
    return shares * density / density.mean()
