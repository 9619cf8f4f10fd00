"""A nonlinear step: SNES's function, how far it steps, and when it stops."""

import dataclasses
import math
import weakref
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.operator import Operator
from biotfd.parallel import length, on_any_rank
from biotfd.solver.buckling import Buckling
from biotfd.solver.continuation import Root, by_increments
from biotfd.solver.lagging import JacobianAge
from biotfd.solver.linear import LinearSolver
from biotfd.solver.report import Report, SplittingError, bad_data, name_of, total
from biotfd.solver.snes import release, snes_over
from biotfd.solver.stopping import Goal
from biotfd.system.system import Fault

Reason = PETSc.SNES.ConvergedReason
_LINEAR = (Reason.DIVERGED_LINEAR_SOLVE, Reason.DIVERGED_INNER)

_EPSILON = float(np.finfo(float).eps)
_ROUND_OFF = 1e3 * _EPSILON
# A residual that has not fallen this far is not put down to the round-off of a state that has grown meanwhile.
_LEAST_REDUCTION = 1e-4
# A step or a residual that keeps this share of its last size has stopped falling. That is put down to round-off if
# the step is below the first share of the fields; or below the second, with the residual at its own round-off.
_STAGNANT = 0.9
_ROUND_OFF_STEP = 1e-12
_STALLED_STEP = 1e-2
_HALVINGS = 40
# With several transient splits, or with a solid that turns, so many full steps may raise the residual.
_LEAPS = 4
# If so many full steps in a row leave the range of a value, the solution is taken to lie outside it.
_PATIENCE = 5
# A solid is loaded in smaller increments, if its step has to be cut to this share that many times.
_CRAWL = 1 / 8
# After so many unstable roots, no shorter step is tried. It could only pass by outrunning the growth.
_MOST_UNSTABLE = 4
# A short enough step is nearly linear, so shorter ones are tried until they collapse.
_RETRIES = 40
# Users check a nonlinear content against the fields. Without sweeps, this accuracy costs one more iteration.
_CONSERVED = 1e-10


class NonlinearSolver:
    """SNES's unknown y stands for the state `start - correction(y)`, so its linear solves give corrections."""

    def __init__(self, linear: LinearSolver, operator: Operator) -> None:
        self._linear = linear
        self._operator = operator
        self._matrix = linear.matrix
        self._unknowns = operator.unknowns
        self._settings = linear.settings
        terms = [
            term
            for part in operator.parts
            for term in [*part.nonlinear.terms, *part.loads.terms]
            if term.inputs & operator.system.iterate.functions
        ]
        rows = {term.block[0] for term in terms}
        #: The splits that have nonlinear terms, and a mark for their fields.
        self._splits = [name for name, layout in self._unknowns.splits.items() if rows & layout.position.keys()]
        self._fields = np.array(
            [
                any(field in self._unknowns.splits[name].fields for name in self._splits)
                for field in self._unknowns.fields
            ]
        )
        self._is_solid = any(row == column for row, column in operator.G.tangents)
        free = linear.uses_own_test and "snes_lag_jacobian" not in self._settings.petsc
        self._age = JacobianAge(operator, may_lag=self._is_solid and free)
        renew = partial(NonlinearSolver._renew, weakref.proxy(self))
        self._buckling = Buckling(linear, operator, renew) if operator.system.unstressed_stiffness else None
        #: The times of the unstable roots that the run has not passed yet.
        self._unstable: list[float] = []
        self._make_snes()

    def _make_snes(self) -> None:
        self._y = self._unknowns.vec()
        # In parallel, PETSc never lets go of what a callback holds.
        me = weakref.proxy(self)
        function = partial(NonlinearSolver._function, me)
        jacobian = partial(NonlinearSolver._jacobian, me)
        self.snes, stepping = snes_over(self._linear, self._y, function, jacobian)
        stepping.setUpdate(partial(NonlinearSolver._before_linear_solve, me))
        if self.snes.getType() == "newtonls":
            self.snes.setLineSearchPreCheck(partial(NonlinearSolver._shorten, me))
        if "snes_convergence_test" not in self._settings.petsc:
            self.snes.setConvergenceTest(partial(NonlinearSolver._test, me))

    def forget_matrices(self) -> None:
        self._age.spoil()
        if self._buckling:
            self._buckling.forget()

    def solve(self, starts: Sequence[np.ndarray], goal: Goal, h: float, past: np.ndarray, t: float) -> Root:
        """The `starts` are tried in turn. The last is the state before the step."""
        self._past = past
        self._goal = goal
        self._h = h
        self._t = t
        #: For load stepping: the state before the step, its residual, and the share of the way that is left.
        self._homotopy: tuple[np.ndarray, np.ndarray, float] | None = None
        for start in starts[:-1]:
            with suppress(SplittingError):  # an extrapolation may overshoot at a front
                return self._solve_from(start)
        try:
            return self._solve_from(starts[-1])
        except SplittingError as failure:
            if not self._is_solid or goal.may_shorten or not failure.retries:
                raise
            if not np.isfinite(length(self._unknowns.comm, residual := self._valid_residual(starts[-1]))):
                raise

        def solve_share(start: np.ndarray, share: float) -> Root:
            self._homotopy = starts[-1], residual, 1 - share
            self._goal = goal if share == 1 else dataclasses.replace(goal, weigh=lambda _: math.inf)
            return self._solve_from(start)

        return by_increments(solve_share, starts[-1], lambda change: self._linear.norm.by_field(change)[0])

    def _solve_from(self, start: np.ndarray) -> Root:
        self._reports: list[Report] = []
        self._left_over: np.ndarray | float = 0.0
        self._fault: Fault | None = None
        self._solving = False
        self._last_size = math.inf
        self._blocked = 0
        self._crawled = 0
        self._leaps = _LEAPS if len(self._unknowns.content_layout.at) > 1 or self._is_solid else 0
        #: The error that the last linearisation left over its step, and the size of that step.
        self._contraction = 0.1
        self._taken = 1.0
        self._begin(start)
        try:
            # An iteration that overflows is reported below.
            with self._linear.solving(self._t), np.errstate(invalid="ignore", over="ignore"):
                self.snes.solve(None, self._y)
        except BaseException:
            release(self.snes)  # its vectors are left locked
            self._make_snes()
            raise
        self._note_linear_solve()
        report = dataclasses.replace(total(self._reports), nonlinear_iterations=self.snes.getIterationNumber())
        reason = self.snes.getConvergedReason()
        y = self._y.array_r.copy()
        if reason == Reason.CONVERGED_SNORM_RELATIVE:  # PETSc's word for a short step whose line search failed
            reason = Reason.DIVERGED_LINE_SEARCH
        if reason == Reason.DIVERGED_LINE_SEARCH and self._has_settled(self._from - self._step):
            reason = Reason.CONVERGED_FNORM_RELATIVE
            y = self._from - self._step
        untested = reason == Reason.CONVERGED_ITS and "snes_convergence_test" not in self._settings.petsc
        if reason < 0 or untested or not math.isfinite(self._size(y)):
            self._age.spoil()
            raise self._failure(reason, report)
        if report.sweeps:
            self._linear.mark_set_up()
        state = self._state(y)
        self._refuse_unstable(state, report)
        return state, self._left_over, report

    def _refuse_unstable(self, state: np.ndarray, report: Report) -> None:
        if not self._buckling:
            return
        if fault := self._buckling.fault(state, self._t):
            self._age.spoil()
            self._unstable = sorted({*self._unstable, self._t})
            hopeless = self._goal.may_shorten and len(self._unstable) > _MOST_UNSTABLE
            raise self._error(fault, report, 0 if hopeless else _RETRIES)
        if self._unstable and self._t >= self._unstable[-1] and not self._buckling.is_close:
            self._unstable = []

    def _begin(self, start: np.ndarray) -> None:
        self._y.zeroEntries()
        self._start = self._operator.with_local_fields(self._held(start), self._h, self._past)
        residual = self._valid_residual(self._start)
        if not np.isfinite(length(self._unknowns.comm, residual)):
            raise self._failure(Reason.DIVERGED_FUNCTION_DOMAIN, Report()) if self._fault else bad_data(self._t)
        self._linearize(self._start, rescale=True)
        self._jacobian_point = np.zeros(self._unknowns.size)
        self._known = self._jacobian_point, self._right_side(residual)
        self._first = length(self._unknowns.comm, self._known[1])

    def _held(self, state: np.ndarray) -> np.ndarray:
        """The state with the boundary values. The solid follows them, lest the cells beside them be torn."""
        unknowns = self._unknowns
        held = self._operator.boundary_values.imposed_on(state)
        if self._homotopy:
            first, _, left = self._homotopy
            held += left * (first - self._operator.boundary_values.imposed_on(first))
        moved = on_any_rank(unknowns.comm, (held != state)[unknowns.algebraic].any())
        if moved and np.isfinite(length(unknowns.comm, self._valid_residual(state))):
            self._linearize(state, rescale=True)
            force = np.zeros(unknowns.size)
            force[unknowns.algebraic] = self._operator.G.jacobian.columns_of(unknowns.algebraic_layout) @ (
                state - held
            )
            held += self._linear.estimate(force)
        return held

    def _conserving(self, state: np.ndarray) -> np.ndarray:
        return self._matrix.sealed.conserving(state, self._h, self._past)

    def _state(self, y: np.ndarray) -> np.ndarray:
        return self._start - self._matrix.correction(y)

    def _valid_residual(self, state: np.ndarray) -> np.ndarray:
        """-R, or NaN where a law is out of its range."""
        residual = -self._operator.residual(state, self._h, self._past)
        if fault := self._operator.system.fault():
            self._fault = self._fault or fault
            return np.full_like(residual, np.nan)
        return residual - self._homotopy[2] * self._homotopy[1] if self._homotopy else residual

    def _right_side(self, residual: np.ndarray) -> np.ndarray:
        matrix = self._matrix
        return matrix.right_side(
            matrix.sealed.without_net(matrix.tight_pockets.without_net(residual, self._h), self._h)
        )

    def _at(self, y: np.ndarray) -> np.ndarray:
        """SNES's function. The last value is kept, since a trial step is mostly the next iterate."""
        if on_any_rank(self._unknowns.comm, not np.array_equal(y, self._known[0])):
            self._known = y.copy(), self._right_side(self._valid_residual(self._state(y)))
        return self._known[1]

    def _size(self, y: np.ndarray) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            return length(self._unknowns.comm, self._at(y))

    def _function(self, snes: PETSc.SNES, y: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array[:] = self._at(y.array_r)

    def _linearize(self, state: np.ndarray, rescale: bool) -> None:
        """Or keep the Jacobian of an earlier state, while it serves."""
        self._is_fresh = self._age.is_over
        if self._is_fresh:
            self._operator.linearize(state)
            self._age.renewed()
        self._linear.update(self._h, rescale=rescale)

    def _renew(self, state: np.ndarray) -> None:
        self._age.spoil()
        self._linearize(state, rescale=True)

    def _jacobian(self, snes: PETSc.SNES, y: PETSc.Vec, matrix: PETSc.Mat, preconditioning: PETSc.Mat) -> None:
        if on_any_rank(self._unknowns.comm, not np.array_equal(y.array_r, self._jacobian_point)):
            self._jacobian_point = y.array_r.copy()
            self._linearize(self._state(y.array_r), rescale=False)
        if matrix.getType() == "mffd":
            matrix.assemble()

    def _before_linear_solve(self, snes: PETSc.SNES, iteration: int) -> None:
        self._note_linear_solve()
        self._from = snes.getSolution().array_r.copy()
        self._from_residual = self._at(self._from)
        is_newton = self._age.is_over if iteration else self._is_fresh
        power = 2 if is_newton and not self._settings.picard else 1
        factor = self._contraction / self._taken ** (power - 1)

        def nonlinear_error(size: float) -> float:
            return min(factor * size**power, 0.3 * size) / 2

        self._linear.begin(
            dataclasses.replace(self._goal, guess=self._state(self._from), nonlinear_error=nonlinear_error)
        )
        self._solving = True
        self._fault = None

    def _note_linear_solve(self) -> None:
        if self._solving:
            self._reports.append(self._linear.report())
        self._solving = False

    def _noise(self, y: np.ndarray) -> float:
        """The round-off of the residual. An iterate that runs off to infinity must not pass for a source of it."""
        background = self._linear.norm.background
        here, at_start = (
            _ROUND_OFF * self._linear.test.image(abs(each) + background) for each in (self._state(y), self._start)
        )
        return min(here, max(1e3 * at_start, _LEAST_REDUCTION * self._first))

    def _shorten(self, y: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Halves a step until all values are in range and the residual falls.

        PETSc's line searches would refuse a step whose sweeps were rightly stopped before the residual fell.
        """
        here = y.array_r
        state = self._state(y.array_r - step.array_r)
        self._step = step.array_r + self._matrix.scaled(self._conserving(state) - state)
        before = length(self._unknowns.comm, self._from_residual)
        wanted = max(0.999 * before, 2 * self._linear.ksp.getResidualNorm()) + self._noise(here)
        searched = self._settings.petsc.get("snes_linesearch_type", "none") != "none"
        near: list[float] = []
        for share in 0.5 ** np.arange(_HALVINGS):
            if (size := self._size(here - share * self._step)) <= (math.inf if searched else wanted):
                break
            if share == 1 and self._leaps and math.isfinite(size) and self._is_worth_a_leap(here - self._step):
                self._leaps -= 1
                break
            if size <= 4 * wanted:
                near.append(share)
            if len(near) > 3:  # Picard's direction need not lead downhill
                share = near[0]
                break
        self._blocked = self._blocked + 1 if self._fault else 0
        if share < 1 or size > wanted:
            self._age.spoil()
        self._crawled += self._is_solid and self._is_fresh and share <= _CRAWL
        step.array[:] = share * self._step
        return True

    def _is_worth_a_leap(self, y: np.ndarray) -> bool:
        """A step that finds the flow is worth taking, even if it spoils the heat that a wrong flow has carried.

        So is one that turns a solid, though its straight paths stretch it.
        """
        if self._is_solid:
            return self._is_fresh
        comm = self._unknowns.comm
        return any(
            2 * length(comm, self._at(y)[where]) < length(comm, self._from_residual[where])
            for where in map(self._unknowns.at.get, self._unknowns.content_layout.at)
        )

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        y = snes.getSolution().array_r
        residual = norms[2]
        if not math.isfinite(residual + norms[0]):
            return Reason.DIVERGED_FNORM_NAN
        if self._blocked:  # however little is missing, or error control would creep along the edge of the range
            return Reason.DIVERGED_FUNCTION_DOMAIN if self._blocked > _PATIENCE else Reason.ITERATING
        if self._crawled > _PATIENCE:
            return Reason.DIVERGED_LOCAL_MIN
        if iteration == 0:
            self._previous = residual
            solved = residual == 0 and not self._matrix.sealed.nearly_singular(self._h)
            return Reason.CONVERGED_FNORM_ABS if solved else Reason.ITERATING
        stalled = _STAGNANT * self._previous <= residual <= self._noise(y)
        self._previous = residual
        if self._linear.uses_own_test:
            if self._has_settled(y, stalled):
                return Reason.CONVERGED_FNORM_RELATIVE
            self._age.note(iteration, self._contraction)
            return Reason.ITERATING
        rtol, atol, stol, _ = snes.getTolerances()
        if stalled or residual <= max(atol, rtol * self._first):
            return Reason.CONVERGED_FNORM_RELATIVE
        whole = snes.getType() == "newtonls" and length(self._unknowns.comm, self._step) <= stol * norms[0]
        return Reason.CONVERGED_FNORM_RELATIVE if whole else Reason.ITERATING

    def _has_settled(self, y: np.ndarray, stalled: bool = False) -> bool:
        """Whether the sweeps have met their criterion, and what the linearisation missed does so too."""
        if not math.isfinite(self._size(y)):
            return False
        linear = self._linear
        matrix = self._matrix
        norm = linear.norm
        step = self._from - y
        state = self._state(y)
        error, stored = linear.absorb(self._remainder(y) / matrix.scale, self._splits)
        if matrix.sealed.nearly_singular(self._h):
            error = self._conserving(state + error) - state
        references, sizes = norm.error_weights(state)
        next_step = norm.by_field(error) / references
        error = self._with_later_steps(error, next_step.max(), norm.by_field(matrix.correction(step)) / references)
        error = error + matrix.correction(self._step - step)  # what halving has left undone

        whole = (norm.by_field(matrix.correction(self._step)) / sizes).max()
        at_round_off = (norm.by_field(error) / sizes).max() <= 10 * _EPSILON
        at_round_off |= _STAGNANT * self._last_size <= whole <= (_STALLED_STEP if stalled else _ROUND_OFF_STEP)
        self._last_size = whole
        if at_round_off and matrix.sealed.nearly_singular(self._h):  # the residual does not show their balance
            at_round_off = (norm.by_field(self._conserving(state) - state) / sizes).max() <= _ROUND_OFF_STEP
        carried = self._unknowns.padded(linear.test.left_over + stored * matrix.storing)
        # A sealed part has been shifted to its balance. A net amount here would shift it back.
        carried = matrix.sealed.without_net(carried, self._h)[self._unknowns.transient]
        self._left_over = carried if linear.test.carries and linear.uses_own_test else 0.0
        tolerated = linear.test.tolerates(error, state)
        if self._operator.M.is_nonlinear and not linear.uses_fieldsplit:
            tolerated &= next_step[norm.timed].max() <= _CONSERVED
        return not linear.test.rough and (tolerated or at_round_off)

    def _remainder(self, y: np.ndarray) -> np.ndarray:
        """The function at y less its linearisation about the last iterate, in the splits with nonlinear terms."""
        at = self._unknowns.at
        step = self._from - y
        remainder = np.zeros(self._unknowns.size)
        for name in self._splits:
            remainder[at[name]] = self._at(y)[at[name]] - self._from_residual[at[name]]
        for (row, column), block in self._matrix.blocks.items():
            if row in self._splits:
                remainder[at[row]] += block @ step[at[column]]
        return remainder

    def _with_later_steps(self, error: np.ndarray, next_size: float, taken: np.ndarray) -> np.ndarray:
        """The geometric series of all further steps. `taken` is the last step's relative size, by field."""
        size = taken.max()
        nonlinear_size = taken[self._fields].max()
        contraction = next_size / nonlinear_size if nonlinear_size else 0.0
        if size:
            self._contraction = contraction
            self._taken = size
        if contraction >= 1:
            return error
        # The other fields answer to the error as they did to the step.
        return error * (size / nonlinear_size if nonlinear_size else 1) / (1 - contraction)

    def _failure(self, reason: int, report: Report) -> SplittingError:
        where = f"in the step to t = {self._t:.8g}"
        # It also readies the linear solver for another try.
        linear = self._linear.failure(report, self._t) if reason in _LINEAR else None
        is_watched = self._buckling and reason != Reason.DIVERGED_FUNCTION_DOMAIN
        last_change = self._matrix.correction(self._y.array_r)
        if fault := (is_watched and self._buckling.suspicion()) or self._fault:  # type: ignore[union-attr]
            return self._error(fault, report, _RETRIES)
        if linear:
            return SplittingError(f"{linear}; or shorter steps, as the problem is nonlinear", report, _RETRIES)
        if reason == Reason.CONVERGED_ITS:
            remedy = "Try -snes_type newtonls"
            return SplittingError(
                f"the nonlinear solve stopped without a convergence test {where}", report, 0, remedy
            )
        if self._buckling:
            where = f"near {self._buckling.largest(last_change)} {where}"
        return SplittingError(
            f"the nonlinear solve failed {where}, after {report.nonlinear_iterations} iterations "
            f"({name_of(reason, Reason)})",
            report,
            _RETRIES,
            "Try shorter steps or rtol, a larger -snes_max_it, or another -snes_type: newtonls or picard",
        )

    def _error(self, fault: Fault, report: Report, retries: int) -> SplittingError:
        return SplittingError(f"{fault.cause} in the step to t = {self._t:.8g}", report, retries, fault.remedy)
