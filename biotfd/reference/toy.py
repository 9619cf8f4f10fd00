"""The paper's 3×3 toy problem."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from biotfd.problems.elliptic_parabolic import EllipticParabolicProblem

_A = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 2]]) / (2 - math.sqrt(2))
_D = np.array([2, 1, 2]) / 3


@dataclass(frozen=True)
class Toy:
    """Three displacements and one pressure, with B = C = 1, f = (1, 1, 1) and g = 100 sin t, from p = 0.

    Args:
        omega: The coupling parameter ω. The coupling matrix is √ω D, with D = (2, 1, 2)/3.
    """

    omega: float

    @property
    def compliance(self) -> float:
        """The Schur complement ω D A⁻¹ Dᵀ of the mechanics, which is a number here."""
        return float(self.omega * _D @ np.linalg.solve(_A, _D))

    def stabilization(self, contraction: float, h: float) -> float:
        """The stabilization L = (ω D A⁻¹ Dᵀ + γ(1 + h)) / (1 - γ), at which the sweeps contract by γ.

        Args:
            contraction: The factor γ by which a sweep shrinks the error, from 0 to below 1.
            h: The step size τ over the leading BDF coefficient ξ₀.
        """
        return (self.compliance + contraction * (1 + h)) / (1 - contraction)

    def problem(self) -> EllipticParabolicProblem:
        """The problem as constants on a single cell. Every rank holds its own copy."""
        mesh = fd.UnitIntervalMesh(1, comm=fd.COMM_SELF)
        t = fd.Constant(0.0)
        V = fd.VectorFunctionSpace(mesh, "DG", 0, dim=3)
        Q = fd.FunctionSpace(mesh, "DG", 0)
        u = fd.TrialFunction(V)
        v = fd.TestFunction(V)
        p = fd.TrialFunction(Q)
        q = fd.TestFunction(Q)
        return EllipticParabolicProblem(
            a=fd.inner(fd.Constant(_A) * u, v) * fd.dx,
            b=p * q * fd.dx,
            c=p * q * fd.dx,
            d=fd.inner(fd.Constant(math.sqrt(self.omega) * _D), u) * q * fd.dx,
            f=fd.inner(fd.Constant([1, 1, 1]), v) * fd.dx,
            g=100 * fd.sin(t) * q * fd.dx,
            time=t,
            initial_u="equilibrium",
        )

    def solution(self, t: float) -> tuple[np.ndarray, float]:
        """The exact u and p.

        Args:
            t: The time.
        """
        m = 1 + self.compliance
        p = 100 * (math.sin(t) - m * math.cos(t) + m * math.exp(-t / m)) / (1 + m**2)
        return np.linalg.solve(_A, 1 + math.sqrt(self.omega) * _D * p), p
