"""When Newton's method needs a new Jacobian. That of a solid costs as much as many iterations with the old one."""

from biotfd.fem.operator import Operator

# An old Jacobian must shrink the error by this factor in each iteration.
_CONTRACTION = 0.2
# A new one would take so many iterations a step, and costs about as much as so many more.
_USUAL = 2
_WORTH = 12


class JacobianAge:
    """What the present Jacobian has cost since it was made (the modified Newton method of Brown, Byrne and
    Hindmarsh 1989, which renews it by the same two signs).
    """

    def __init__(self, operator: Operator, may_lag: bool) -> None:
        self._operator = operator
        self._may_lag = may_lag
        self.renewed()
        self.spoil()

    @property
    def is_over(self) -> bool:
        return not self._may_lag or self._extra > _WORTH or self._materials != self._operator.material_version

    def renewed(self) -> None:
        self._extra = 0.0
        self._materials = self._operator.material_version

    def spoil(self) -> None:
        self._extra = float("inf")

    def note(self, iteration: int, contraction: float) -> None:
        """After an iteration of a step that has not ended it."""
        if contraction > _CONTRACTION:
            self.spoil()
        elif iteration >= _USUAL:
            self._extra += 1
