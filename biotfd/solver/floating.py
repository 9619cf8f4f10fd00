"""The rigid motions that a floating body is free to make."""

import firedrake as fd
import numpy as np
import ufl

from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block
from biotfd.parallel import global_sum
from biotfd.solver.modes import low_energy_modes

# Loads that balance but for this share of their size are taken to do so but for the quadrature.
_BALANCED = 1e-5
# Times that share, the round-off in a motion.
_STRAY = 1e-6


class FreeMotions:
    """The motions, and the projections that keep displacements and loads clear of them."""

    def __init__(self, layout: Layout, motions: np.ndarray, inner_product: ufl.Form | None) -> None:
        """`motions` has a row for each. There are none for a body that is held."""
        self._layout = layout
        self._comm = layout.comm
        self.count = len(motions)
        self._motions = self._duals = motions
        if inner_product is not None and len(motions):
            space = inner_product.arguments()[1].function_space()
            fields = [layout.scatter(each, fd.Function(space)) for each in motions]
            duals = np.array([layout.gather(fd.assemble(ufl.action(inner_product, each))) for each in fields])
            normalize = np.linalg.inv(np.linalg.cholesky(global_sum(self._comm, duals @ motions.T)))
            self._motions = normalize @ motions
            self._duals = normalize @ duals

    def removed_from(self, u: np.ndarray) -> np.ndarray:
        return u - global_sum(self._comm, self._duals @ u) @ self._motions if self.count else u

    def balanced(self, load: np.ndarray) -> np.ndarray:
        return load - global_sum(self._comm, self._motions @ load) @ self._duals if self.count else load

    def anchors(self, allowed: np.ndarray) -> np.ndarray:
        """As many unknowns as there are motions, which stop them all. Under balanced loads they bear nothing."""
        left = self._motions * allowed
        chosen = np.zeros(self._layout.size, dtype=bool)
        for _ in self._motions:
            reach = np.append((left**2).sum(axis=0), -1)
            best = reach.argmax()
            owner = int(np.argmax(self._comm.allgather(reach[best])))
            direction = self._comm.bcast(left[:, best] if owner == self._comm.rank else None, root=owner)
            left = left - np.outer(direction, direction @ left) / (direction @ direction)
            if owner == self._comm.rank:
                chosen[best] = True
        return chosen

    def refuse_unbalanced(self, load: np.ndarray, sizes: np.ndarray, t: float) -> None:
        """Raise if the load would move the body. `sizes` are those of its terms, at each unknown."""
        if not self.count:
            return
        # A motion that does no work still holds round-off in the directions that the loads have.
        reach = abs(self._motions) + _STRAY * max(self._comm.allgather(abs(self._motions).max(initial=0)))
        work, size = global_sum(self._comm, np.array([self._motions @ load, reach @ sizes]))
        if np.linalg.norm(work) > _BALANCED * np.linalg.norm(size):
            dim = self._layout.spaces[0].block_size
            modes = low_energy_modes(self._layout)[: dim * (dim + 1) // 2]
            net, scale = global_sum(self._comm, np.array([modes @ (work @ self._duals), abs(modes) @ sizes]))
            net[abs(net) < 1e-9 * scale.max()] = 0
            torque = net[dim:] if dim < 3 else net[:2:-1] * [1, -1, 1] + 0.0
            raise ValueError(
                f"the loads on the floating body do not balance at t = {t:g}: their net force is "
                f"{_listed(net[:dim])}, and their torque about its centre {_listed(torque)}. Balance them, or "
                "support the body"
            )

    def refuse_driven_by(self, coupling: Block) -> None:
        """A pressure whose force on the body is not zero would have to be balanced too."""
        for motion in self._motions:
            size = abs(coupling @ (motion * np.sin(np.arange(len(motion))))).max(initial=0)
            work, size = np.max(self._comm.allgather([abs(coupling @ motion).max(initial=0), size]), axis=0)
            if work > 1e-8 * size:
                raise ValueError(
                    "floating=True cannot be combined with a Compartment whose wall is open, since its pressure "
                    "would push the body away. Support the body"
                )


def _listed(numbers: np.ndarray) -> str:
    return "(" + ", ".join(f"{number:.4g}" for number in numbers) + ")"
