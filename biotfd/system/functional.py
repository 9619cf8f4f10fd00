"""A force or a flow through a boundary, before it is a number."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl


@dataclass(frozen=True, eq=False)
class Functional:
    """A weighted sum over the imbalance -(dM/dt + F), and over linear forms of the iterate.

    The imbalance is zero at the free unknowns. At the held ones it is what the boundary takes.
    """

    #: Fields of the imbalance, each with a weight for its unknowns.
    nodal: tuple[tuple[int, np.ndarray], ...] = ()
    #: Forms, each with a weight for its test functions.
    densities: tuple[tuple[ufl.Form, fd.Function], ...] = ()

    def __add__(self, other: "Functional") -> "Functional":
        return Functional(self.nodal + other.nodal, self.densities + other.densities)

    def __sub__(self, other: "Functional") -> "Functional":
        nodal = tuple((field, -weights) for field, weights in other.nodal)
        return self + Functional(nodal, tuple((-form, weights) for form, weights in other.densities))

    def of(self, imbalance: fd.Cofunction) -> float:
        """Its value. The iterate must hold the state of this imbalance."""
        local = sum(weights @ imbalance.dat[field].data_ro.ravel() for field, weights in self.nodal)
        local += sum(weights.dat.data_ro @ fd.assemble(form).dat.data_ro for form, weights in self.densities)
        return imbalance.comm.allreduce(float(local))
