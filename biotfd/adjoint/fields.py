"""Setting a problem's fields: from expressions, and from the elliptic equation."""

import dataclasses
from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.inputs import InputsBlock
from biotfd.adjoint.sensitivity import Sensitivity, through_conditions, through_interpolation
from biotfd.fem.layout import Unknowns
from biotfd.solver.elliptic import Equilibrium, solve_equilibrium
from biotfd.spaces import split_view
from biotfd.system.definition import Forms
from biotfd.system.expressions import inputs
from biotfd.system.initial import InitialField, fill


class _FieldsBlock(InputsBlock):
    def keep(self, target: fd.Function, values: fd.Function) -> BlockVariable:
        (output,) = self.record(target)
        output.checkpoint = values.copy(deepcopy=True)
        self._space = target.function_space()
        return output


class Interpolated(_FieldsBlock):
    def __init__(self, forms: Forms, fields: Sequence[InitialField]) -> None:
        self._fields = fields
        super().__init__(forms, inputs(*(field.expression for field in fields)), float(forms.time))

    def forward(self) -> fd.Function:
        return fill(fd.Function(self._space), self._fields)

    def backward(self, seed: fd.Cofunction, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        for field in self._fields:
            weight = fd.Cofunction(self._space[field.index].collapse().dual())
            seed.dat[field.index].copy(weight.dat)
            weight.dat.data[field.zero_at] = 0
            for control in filter(inputs(field.expression).__contains__, controls):
                yield control, through_interpolation(field.expression, weight, control)


class _Elliptic(_FieldsBlock):
    def __init__(self, forms: Forms, source: BlockVariable, t: float) -> None:
        super().__init__(forms, forms.inputs, t)
        self._source = self.depend_on(source)
        self._unknowns = Unknowns(forms.V, forms.Q)

    def _weighted(self, multiplier: np.ndarray) -> Sensitivity:
        state = self._unknowns.gather(self.get_outputs()[0].saved_output)
        return Sensitivity(self.forms, self._unknowns).at(state, {"force": multiplier})

    def _pass_on(self, by_state: np.ndarray) -> None:
        self._source.add_adj_output(self._unknowns.scatter(by_state, fd.Cofunction(self._space.dual())))


class Equilibrated(_Elliptic):
    """u from p."""

    def forward(self) -> fd.Function:
        state = self._source.saved_output.copy(deepcopy=True)
        solve_equilibrium(self.forms, *split_view(state, self.forms.V, self.forms.Q))
        return state

    def backward(self, seed: fd.Cofunction, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        by_state = self._unknowns.gather(seed)
        u = self._unknowns.u
        transposed = Equilibrium(dataclasses.replace(self.forms, a=ufl.adjoint(self.forms.a)))
        by_state[u] = transposed.block.motions.balanced(by_state[u])
        sensitivity = self._weighted(transposed.block.inverse()(by_state[u]))
        by_state += sensitivity.by_state()
        for control in controls:
            for gradient in (sensitivity.by(control), *through_conditions(transposed.held, by_state[u], control)):
                yield control, gradient
        by_state[u] = 0
        self._pass_on(by_state)


class ConsistentFields(_Elliptic):
    """The fields that follow from the others. One of the mechanics does so by its own rows of the equation."""

    def forward(self) -> fd.Function:
        state = self._source.saved_output.copy(deepcopy=True)
        self.forms.physics.make_consistent(state)
        return state

    def backward(self, seed: fd.Cofunction, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        by_state = self._unknowns.gather(seed)
        mechanics = self._unknowns.mechanics
        flow = self._unknowns.flow
        if flow.sums(abs(by_state[self._unknowns.p]))[flow.facet_fields].any():
            raise NotImplementedError("the pressures on the facets are not differentiated before the first step")
        for index in self.forms.physics.following:
            own = ExtractSubBlock().split(self.forms.a, (index, index))
            load = fd.Cofunction(own.arguments()[0].function_space().dual())
            load.dat.data_wo[:] = -by_state[where := mechanics.slices[index]]
            solved = fd.Function(load.function_space().dual())
            multiplier = np.zeros(mechanics.size)
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0}
            fd.solve(fd.assemble(-own), solved, load, solver_parameters=options, options_prefix="biotfd_setup_")
            multiplier[where] = solved.dat.data_ro
            sensitivity = self._weighted(multiplier)
            by_state += sensitivity.by_state()
            by_state[where] = 0
            yield from ((control, sensitivity.by(control)) for control in controls)
        self._pass_on(by_state)
