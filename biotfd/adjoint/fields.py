"""Setting a problem's fields: from expressions, and from the algebraic rows."""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from biotfd.adjoint.annotation import recording
from biotfd.adjoint.inputs import InputsBlock
from biotfd.adjoint.sensitivity import Sensitivity, through_conditions, through_interpolation
from biotfd.fem.layout import Unknowns
from biotfd.parallel import on_any_rank
from biotfd.solver.equilibrium import algebraic_block, equilibrium_operator, solve_equilibrium
from biotfd.solver.nonlinear_equilibrium import solve_nonlinear_equilibrium
from biotfd.system.derivatives import Linearization
from biotfd.system.expressions import inputs
from biotfd.system.initial import InitialField, fill
from biotfd.system.residual import StepResidual
from biotfd.system.system import System
from biotfd.system.terms import as_form


def set_fields(
    system: System,
    state: fd.Function,
    fields: Sequence[InitialField],
    *,
    equilibrium: bool = False,
    homogeneous: bool = False,
) -> None:
    """Set the given fields of a state and zero the others, on the tape too.

    With `equilibrium`, the algebraic fields are then solved for; if `homogeneous`, with zero boundary values.
    """
    t = float(system.time)
    block = Interpolated(system, fields) if recording() else None
    fill(state, fields)
    filled = block and block.keep(state, state)
    system.physics.make_consistent(state)
    if equilibrium:
        _equilibrate(system, state, homogeneous)
    if filled and equilibrium:
        Equilibrated(system, filled, t, homogeneous).keep(state, state)
    elif filled and (system.physics.dependent_fields or any(field.is_on_facets for field in system.fields)):
        ConsistentFields(system, filled, t).keep(state, state)


def _equilibrate(system: System, state: fd.Function, homogeneous: bool) -> None:
    operator = equilibrium_operator(system)
    if operator.G.is_nonlinear:
        solve_nonlinear_equilibrium(system, state)
    else:
        solve_equilibrium(operator, state, homogeneous=homogeneous)


def interpolated(system: System, fields: Sequence[InitialField]) -> fd.Function:
    """A new state with the given fields, on the tape too."""
    block = Interpolated(system, fields) if recording() else None
    state = fill(fd.Function(system.space), fields)
    if block:
        block.keep(state, state)
    return state


class _FieldsBlock(InputsBlock):
    """A block whose output is a state."""

    def keep(self, target: fd.Function, values: fd.Function) -> BlockVariable:
        (output,) = self.record(target)
        output.checkpoint = values.copy(deepcopy=True)
        self._space = target.function_space()
        return output


class Interpolated(_FieldsBlock):
    """Fields from expressions."""

    def __init__(self, system: System, fields: Sequence[InitialField]) -> None:
        self._fields = fields
        super().__init__(system, inputs(*(field.expression for field in fields)), float(system.time))

    def forward(self) -> fd.Function:
        return fill(fd.Function(self._space), self._fields)

    def backward(self, seed: fd.Cofunction, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        for field in self._fields:
            weight = fd.Cofunction(self._space[field.index].collapse().dual())
            list(seed.dat)[field.index].copy(weight.dat)
            weight.dat.data[field.zero_at] = 0
            for control in filter(inputs(field.expression).__contains__, controls):
                yield control, through_interpolation(field.expression, weight, control)


class _Algebraic(_FieldsBlock):
    """Algebraic fields that are found from their own rows, for the other fields of a source state."""

    def __init__(self, system: System, source: BlockVariable, t: float) -> None:
        super().__init__(system, system.inputs, t)
        self._source = self.depend_on(source)
        self._unknowns = Unknowns(system)

    def _weighted(self, multiplier: np.ndarray) -> Sensitivity:
        state = self._unknowns.gather(self.get_outputs()[0].saved_output)
        return Sensitivity(StepResidual(self.system), self._unknowns).at(state, {"G": -multiplier})

    def _pass_on(self, by_state: np.ndarray) -> None:
        self._source.add_adj_output(self._unknowns.scatter(by_state, fd.Cofunction(self._space.dual())))


class Equilibrated(_Algebraic):
    """All algebraic fields, such as u from p."""

    def __init__(self, system: System, source: BlockVariable, t: float, homogeneous: bool) -> None:
        super().__init__(system, source, t)
        self._homogeneous = homogeneous

    def forward(self) -> fd.Function:
        state = self._source.saved_output.copy(deepcopy=True)
        _equilibrate(self.system, state, self._homogeneous)
        return state

    def backward(self, seed: fd.Cofunction, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        by_state = self._unknowns.gather(seed)
        solved = self._unknowns.algebraic
        operator = equilibrium_operator(self.system)
        operator.linearize(self._unknowns.gather(self.get_outputs()[0].saved_output))
        transposed = algebraic_block(operator, transposed=True)
        by_state[solved] = transposed.motions.balanced(by_state[solved])
        sensitivity = self._weighted(transposed.inverse()(by_state[solved]))
        by_state += sensitivity.by_state()
        by_held = by_state.copy()
        by_held[self._unknowns.transient] = 0
        for control in controls:
            yield control, sensitivity.by(control)
            if not self._homogeneous:
                yield from (
                    (control, each) for each in through_conditions(operator.boundary_values, by_held, control)
                )
        self._pass_on(by_state - by_held)


class ConsistentFields(_Algebraic):
    """The fields that a consistent initialisation sets."""

    def forward(self) -> fd.Function:
        state = self._source.saved_output.copy(deepcopy=True)
        self.system.physics.make_consistent(state)
        return state

    def backward(self, seed: fd.Cofunction, controls: list) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        unknowns = self._unknowns
        by_state = unknowns.gather(seed)
        if on_any_rank(unknowns.comm, by_state[unknowns.marks(unknowns.facet_fields)].any()):
            raise NotImplementedError("the pressures on the facets are not differentiated before the first step")
        for index in self.system.physics.dependent_fields:
            jacobian = Linearization.of(self.system.F.in_rows([index]), self.system.iterate).jacobian
            own = as_form(term for term in jacobian if term.block[1] == index)
            where = unknowns.where(index)
            load = fd.Cofunction(unknowns.spaces[index].dual())
            load.dat.data_wo[:] = -by_state[where]
            solved = fd.Function(unknowns.spaces[index])
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0}
            fd.solve(fd.assemble(-own), solved, load, solver_parameters=options, options_prefix="biotfd_setup_")
            multiplier = np.zeros(unknowns.algebraic_layout.size)
            multiplier[where] = solved.dat.data_ro
            sensitivity = self._weighted(multiplier)
            by_state += sensitivity.by_state()
            by_state[where] = 0
            yield from ((control, sensitivity.by(control)) for control in controls)
        self._pass_on(by_state)
