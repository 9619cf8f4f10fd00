"""The matrix that fieldsplit takes its blocks from: the coupled one, with one diagonal block stabilised."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse

from biotfd.forms.assembly import BilinearForm
from biotfd.forms.expressions import as_field
from biotfd.forms.matrices import Block, local_rows
from biotfd.forms.spectrum import compliance, largest_eigenvalue
from biotfd.forms.system import CoupledSystem, nest
from biotfd.splitting.settings import SPLITTINGS, Settings


class SplitMatrix:
    """Holds `matrix`, and refills only the blocks that a change touches, so the others keep their factors."""

    def __init__(self, system: CoupledSystem, settings: Settings) -> None:
        self._system = system
        self._stabilized = SPLITTINGS[settings.splitting][1]
        self._weight = settings.stabilization
        self._form = self._stabilization_form()
        if self._form is not None:
            system.watch(self._form.inputs)
        self._term: sparse.csr_array | None = None
        self.flow = Block(system.flow, system.flow)
        self.mechanics: Block = system.elliptic
        if self._stabilized == "mechanics":
            self.mechanics = Block(system.mechanics, system.mechanics)
        self.update(frozenset(), set("abcdh"))
        self.matrix = nest(self.mechanics, system.minus_Dt, system.D, self.flow)

    def update(self, changed: frozenset, stale: set[str]) -> bool:
        """Follow a `CoupledSystem.update`. Returns whether anything was refilled."""
        system = self._system
        renew = self._stabilized is not None and (
            self._term is None or bool(stale & set("acd") or self._form and changed & self._form.inputs)
        )
        if renew:
            self._term = self._stabilization()
        if stale & set("bch") or (renew and self._stabilized == "flow"):
            rows = system.flow_rows() + self._term if self._stabilized == "flow" else system.flow_rows()
            self.flow.fill(system.constraints_p.eliminated(rows))
            if renew or stale & set("bc"):
                self.flow_definite = self.flow.is_symmetric()
            self.flow.mat.setOption(PETSc.Mat.Option.SPD, self.flow_definite)
        if renew and self._stabilized == "mechanics":
            on_u = system.constraints_u
            self.mechanics.fill(system.elliptic.rows() + on_u.without_rows(on_u.without_columns(self._term)))
            system.elliptic.prepare(self.mechanics.mat)
        return renew or bool(stale)

    def _stabilization_form(self) -> BilinearForm | None:
        problem, weight = self._system.problem, self._weight
        if self._stabilized is None:
            return None
        if isinstance(weight, ufl.Form):
            form = weight
            if form.arguments() != (problem.c if self._stabilized == "flow" else problem.a).arguments():
                raise ValueError(
                    f"a form given as biot_stabilization must be bilinear on the {self._stabilized} space"
                )
        elif self._stabilized == "mechanics":
            form = problem._mechanics_stabilization(weight)
        else:
            form = problem._flow_stabilization() if weight is None else self._weighted_mass(weight)
        return None if form is None else BilinearForm(form)

    def _weighted_mass(self, weight: Any) -> ufl.Form:
        q, p = self._system.problem.c.arguments()
        weight = as_field("biot_stabilization", weight, None)
        if weight.ufl_shape == ():
            parts = zip(fd.split(p), fd.split(q), strict=True) if len(p.function_space()) > 1 else [(p, q)]
            return weight * sum(fd.inner(trial, test) for trial, test in parts) * fd.dx
        return fd.inner(as_field("biot_stabilization", weight, p.ufl_shape * 2) * p, q) * fd.dx

    def _stabilization(self) -> sparse.csr_array:
        system = self._system
        if self._form is None:
            return self._estimated_fixed_stress() if self._stabilized == "flow" else self._algebraic_undrained()
        join = system.join_p if self._stabilized == "flow" else system.join_u
        return join(system.assembler.blocks(self._form))

    def _mass(self) -> sparse.csr_array:
        return self._system.join_p(self._system.assembler.blocks(BilinearForm(self._weighted_mass(1))))

    def _estimated_fixed_stress(self) -> sparse.csr_array:
        """L·(p, q) for each field, from the largest eigenvalue of D A⁻¹ Dᵀ. Half of that would just converge."""
        system, mass = self._system, self._mass()
        weight, operator = (
            Block(system.flow, system.flow).fill(system.constraints_p.eliminated(mass)),
            compliance(system),
        )
        count = len(system.flow.fields)
        supports = [system.flow.spread(unit) * ~system.constraints_p.fixed for unit in np.eye(count)]
        bounds = np.array([max(largest_eigenvalue(system, operator, weight, support), 0) for support in supports])
        return sparse.diags_array(system.flow.spread(2 / 3 * count * bounds), format="csr") @ mass

    def _algebraic_undrained(self) -> sparse.csr_array:
        """Dᵀ W D with a diagonal W that bounds C⁻¹, or that is L over the diagonal of the mass matrix."""
        system, free = self._system, ~self._system.constraints_p.fixed
        storage = system.C.rows() if self._weight is None else self._mass()
        weight = Block(system.flow, system.flow).fill(system.constraints_p.eliminated(storage))
        diagonal = weight.mat.getDiagonal()
        if not diagonal.min()[1] > 0:
            raise ValueError("the undrained split needs storage (the form c) everywhere, or -biot_stabilization")
        if self._weight is None:
            factor = largest_eigenvalue(system, lambda p: diagonal.array_r * p, weight, free)
        else:
            factor = float(self._weight)
        weighted = Block(system.flow, system.mechanics)
        weighted.fill(sparse.diags_array(factor / diagonal.array_r, format="csr") @ system.D.rows())
        return local_rows(system.D.mat.transposeMatMult(weighted.mat))
