"""Fluid contents that users give as laws."""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from biotfd.physics.additions import Addition, slope_forms
from biotfd.physics.compartment import Compartment
from biotfd.physics.equations import Equations
from biotfd.physics.materials import Network
from biotfd.physics.ranges import FINITE, NOT_NEGATIVE
from biotfd.system.derivatives import Iterate
from biotfd.system.expressions import ONE, is_uniform
from biotfd.system.system import System
from biotfd.system.terms import Term, Terms


class Contents(Addition):
    """The `content` of networks and compartments. It stands in M, so the fluid is conserved whatever the law."""

    def __init__(self, equations: Equations, compartments: Sequence[Compartment]) -> None:
        self._equations = equations
        model = equations.model
        values = model.coefficients
        owners: list[Network | Compartment] = [*model.networks.values(), *compartments]
        for index, owner in enumerate(owners):
            if owner.content is None:
                continue
            name = f"the content of {model.pressure_names[index]!r}"
            law = (
                model.stated_contents[index]
                if index in model.stated_contents
                else model.content_law(index, owner.content)
            )
            if not model.symbols.among(law):
                raise ValueError(
                    f"{name} must be a function of the state. A number belongs in the storage or the compliance"
                )
            if isinstance(owner, Compartment):
                others = dict.fromkeys(model.symbols.pressures[len(model.names) :], fd.Constant(1.0))
                if not is_uniform(ufl.replace(law, others)):
                    raise ValueError(
                        f"{name} may read the pressures of compartments and the time, and nothing else"
                    )
                linear = "compliance", values.number(name, owner.compliance)
            elif model.hyperelasticity and owner.porosity is not None:
                raise ValueError(f"at finite strain, {name} cannot be combined with a porosity")
            else:
                linear = "storage", model.storage[index]
            slope = expand_derivatives(ufl.diff(law, model.symbols.pressures[index])) + linear[1]
            model.contents[index] = values.material(name, law, FINITE)
            values.material(f"the slope of {name} by its pressure, with the {linear[0]},", slope, NOT_NEGATIVE)

    def make_terms(self, iterate: Iterate) -> None:
        """They read the unknowns, and not their lagged twins, since Picard's method needs their slope too."""
        equations = self._equations
        terms = []
        for index, law in equations.model.contents.items():
            row = len(equations.V) + index
            integral = equations.model.geometry.integral if index < len(equations.model.names) else equations.once
            form = integral(law * fd.TestFunction(iterate.fields[row].function_space()))
            terms.append(Term((row,), ONE, equations.laws.form_at(form, iterate.fields), "content"))
        self.M = Terms(terms)

    def added_to(self, system: System) -> System:
        forms = {**(system.material_forms or {}), **slope_forms("the content", self.M, system.iterate)}
        return replace(super().added_to(system), material_forms=forms)
