"""The user's own parts of a BiotProblem."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from biotfd.physics.additions import Addition, slope_forms
from biotfd.physics.equations import Equations
from biotfd.physics.state import State, is_law
from biotfd.physics.tensors import as_tensor
from biotfd.problems.checks import listed_conditions
from biotfd.spaces import scalar_element
from biotfd.system.boundary import BoundaryValue
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import describe_shape, with_degree
from biotfd.system.initial import InitialField
from biotfd.system.system import Field, Split, System
from biotfd.system.terms import Term, Terms, field_terms


@dataclass(frozen=True)
class Part:
    """A field of your own with the equation d/dt M + F = 0, a stress of your own, or both.

    Its field is ``state.parts[name]`` in every law, and ``problem.fields[name]`` afterwards.

    Args:
        space: The function space of the field, if there is one.
        M: A function of the `State` and of the field's test function, which returns the form of its content.
        F: The same for the rest of its equation.
        stress: A function of the `State`, which returns what to add to the stress of the skeleton: a tensor like
            ``state.strain()``, or a scalar for that multiple of the identity. At finite strain it is Cauchy's.
        initial: The field at the start.
        bcs: Firedrake DirichletBCs on `space`.
    """

    space: WithGeometry | None = None
    _: KW_ONLY
    M: Callable[[State, ufl.Argument], ufl.Form] | None = None
    F: Callable[[State, ufl.Argument], ufl.Form] | None = None
    stress: Callable[[State], Expr] | None = None
    initial: Any = 0
    bcs: Sequence[fd.DirichletBC] = ()

    def __post_init__(self) -> None:
        for key in ("M", "F", "stress"):
            if not ((value := getattr(self, key)) is None or is_law(value)):
                arguments = "the state" if key == "stress" else "the state and a test function"
                raise TypeError(f"the {key} of a Part must be a function of {arguments}, not {value!r}")
        if self.space is None:
            if self.M or self.F or self.bcs or not self.stress:
                raise ValueError("a Part needs a space for M, F and bcs. Without one, it is a stress alone")
        elif not isinstance(self.space, WithGeometry) or len(self.space) > 1:
            raise TypeError(f"the space of a Part must be a FunctionSpace that is not mixed, not {self.space!r}")
        elif not self.M:
            raise ValueError("a Part with a space needs an M: its equation must have a time derivative")


class Parts(Addition):
    """The fields, forms and stresses of the user's parts. Each field is a split of its own."""

    def __init__(self, parts: Mapping[str, Part], equations: Equations) -> None:
        self._parts = parts
        self._equations = equations
        self._model = model = equations.model
        self.fields = []
        self._boundary_values: list[BoundaryValue] = []
        for name, part in parts.items():
            if part.space is None:
                continue
            if part.space.mesh() is not model.mesh:
                raise ValueError(f"the space of the part {name!r} lives on another mesh")
            self.fields.append(
                field := Field(equations.field_count + len(self.fields), part.space.collapse(), name)
            )
            for bc in listed_conditions(part.bcs):
                if bc.parent_function_space != part.space:
                    raise ValueError(f"the bcs of the part {name!r} must be on its space")
                self._boundary_values.append(BoundaryValue(bc, field.index))
        self.splits = [Split(split_name(field.name), (field,), is_transient=True) for field in self.fields]
        self._forms = {(key, field): self._form(key, field) for field in self.fields for key in "MF"}
        self._stresses = [self._stress(name, part) for name, part in parts.items() if part.stress]

    def _form(self, key: str, field: Field) -> ufl.Form:
        if (function := getattr(self._parts[field.name], key)) is None:
            return ufl.Form([])
        name = f"the {key} of the part {field.name!r}"
        test = fd.TestFunction(field.space)
        form = self._model.coefficients.called(name, lambda state: function(state, test))
        if not isinstance(form, ufl.Form) or form.arguments() != (test,):
            raise TypeError(f"{name} must return a form that is linear in the test function q, such as x * q * dx")
        if key == "M" and self._model.symbols.parts[field.name] not in form.coefficients():
            raise ValueError(f"{name} must hold its own field, state.parts[{field.name!r}]")
        return form

    def _stress(self, name: str, part: Part) -> Expr:
        model = self._model
        label = f"the stress of the part {name!r}"
        stress = model.coefficients.field(label, model.coefficients.called(label, part.stress), None)
        square = (model.geometry.size,) * 2
        if stress.ufl_shape not in ((), square):
            raise ValueError(
                f"{label} must be a scalar or {describe_shape(square)}, not {describe_shape(stress.ufl_shape)}"
            )
        if model.symbols.stress in model.symbols.among(stress):
            raise ValueError(f"{label} cannot read state.stress(), which it is a part of. Use state.strain()")
        return stress

    def symbols(self, fields: Sequence[Expr], on_wall: bool) -> dict[Expr, Expr]:
        return {self._model.symbols.parts[field.name]: fields[field.index] for field in self.fields}

    def stresses(self, fields: Sequence[Expr]) -> list[Expr]:
        size = self._model.geometry.size
        return [as_tensor(self._equations.laws.at(each, fields), size) for each in self._stresses]

    def initial_fields(self) -> list[InitialField]:
        values = self._model.coefficients
        names = {field: f"the initial value of the part {field.name!r}" for field in self.fields}
        return [
            InitialField(
                name, field.index, values.field(name, self._parts[field.name].initial, field.space.value_shape)
            )
            for field, name in names.items()
        ]

    def make_terms(self, iterate: Iterate) -> None:
        """They read the unknowns, and not their lagged twins, so that a linear part leaves the problem linear."""
        laws = self._equations.laws
        skeleton = self._equations.skeleton
        fields = iterate.fields
        degrees = [int(np.max(scalar_element(each.function_space()).degree())) for each in fields]

        def terms(row: int, form: ufl.Form) -> list[Term]:
            degree = 2 * max(degrees[0], degrees[row])  # UFL's estimate grows with every operation in a law
            integrals = [
                each.reconstruct(
                    integrand=laws.at(each.integrand(), fields, on_wall=each.integral_type() != "cell")
                )
                for each in form.integrals()
            ]
            own = ufl.Form([with_degree(each, degree) for each in integrals])
            return [replace(term, block=(row,)) for term in field_terms(own, "part", unknowns=iterate.functions)]

        self.M, self.F = (
            Terms(term for field in self.fields for term in terms(field.index, self._forms[key, field]))
            for key in "MF"
        )
        self.F += Terms(term for stress in self._stresses for term in terms(0, skeleton.force_of(stress, fields)))

    def added_to(self, system: System) -> System:
        forms = dict(system.material_forms or {})
        for key, terms in (("M", self.M), ("F or stress", self.F)):
            forms |= slope_forms(f"the {key} of a part", terms, system.iterate)
        boundary_values = [*system.boundary_values, *self._boundary_values]
        return replace(super().added_to(system), boundary_values=boundary_values, material_forms=forms)


def split_name(name: str) -> str:
    """PETSc's options know only these letters."""
    return re.sub(r"[^a-z0-9]", "_", name.lower())
