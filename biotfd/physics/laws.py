"""Reading the values that depend on the solution, at given fields."""

from collections.abc import Callable, Sequence

import ufl
from ufl.classes import Expr

from biotfd.physics.flow import ContinuousFlow
from biotfd.physics.range_check import RangeCheck
from biotfd.system.system import Fault


class Laws:
    """Puts fields in place of the symbols in which laws are written.

    `fields` are all those of a solution: first the `count` of the mechanics, then those of the flow and any others.
    """

    def __init__(
        self,
        flow: ContinuousFlow,
        count: int,
        stress: Callable[[Sequence[Expr]], Expr],
        carried: Callable[[Sequence[Expr], bool], dict[Expr, Expr]],
    ) -> None:
        """`carried` gives what stands for the fields of the additions, in the cells or on the wall."""
        self._carried = carried
        self._flow = flow
        self._symbols = flow.model.symbols
        self.count = count
        self._stress = stress
        # UFL's estimate grows with every operation in a law. This is exact for one that is quadratic.
        self._degree = 2 * max(flow.degree, 1) + 2
        #: The fields at which the solver reads the laws.
        self.iterate: Sequence[Expr] = ()
        self._checks: list[RangeCheck] = []

    def at(self, expression: Expr, fields: Sequence[Expr], *, on_wall: bool = False) -> Expr:
        if not self._symbols.among(expression):
            return expression
        flow = self._flow
        own = fields[self.count :]
        pressures = flow.on_wall(own) if on_wall else own
        return self._symbols.replaced(
            expression,
            fields[0],
            pressures,
            lambda: self._stress(fields),
            flow.gradients(own),
            self._carried(fields, on_wall),
        )

    def form_at(self, form: ufl.Form, fields: Sequence[Expr]) -> ufl.Form:
        """The form with these fields in its laws."""
        if not self._symbols.among(form):
            return form
        integrals = []
        for each in form.integrals():
            if self._symbols.among(each.integrand()):
                integrand = self.at(each.integrand(), fields, on_wall=each.integral_type() != "cell")
                degree = 0 if each.metadata().get("quadrature_degree") == 0 else self._degree
                each = each.reconstruct(integrand=integrand, metadata={"quadrature_degree": degree})
            integrals.append(each)
        return ufl.Form(integrals)

    def check_at(self, iterate: Sequence[Expr]) -> None:
        """From now on, `fault` checks the laws at these fields."""
        model = self._flow.model
        self.iterate = iterate
        self._checks = [
            RangeCheck(law, self.at(law.expression, iterate, on_wall=bool(law.wall)), model.mesh, self._degree)
            for law in model.coefficients.laws
        ]

    def fault(self) -> Fault | None:
        cause = next(filter(None, map(RangeCheck.fault, self._checks)), None)
        return Fault(cause, "Bound its law, as with max_value, or take shorter steps") if cause else None
