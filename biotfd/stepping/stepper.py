"""The stepper that users hold."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd

from biotfd.errors import finite_number, integer_between, positive_number
from biotfd.forms.problem import EllipticParabolicProblem
from biotfd.parallel import on_any_rank
from biotfd.splitting.settings import read_settings
from biotfd.stepping import bdf, checkpoint
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.arguments import checked_steps, starting_states
from biotfd.stepping.fixed import FixedSteps, reaches
from biotfd.stepping.history import History, polynomial_weights, stack
from biotfd.stepping.log import Step, as_table
from biotfd.stepping.progress import progress_bar
from biotfd.stepping.scheme import Scheme


class BDFStepper:
    """Advances a problem in time with BDF-1 to BDF-5, decoupled by PETSc.

    It starts from the problem's current fields and time, and keeps both up to date.

    Args:
        problem: A `BiotProblem` or an `EllipticParabolicProblem`.
        order: The BDF order, 1 to 5. Under error control, the highest one.
        dt: The step size, a Constant to follow, or a sequence of sizes. Under error control, the first to try.
        rtol: Switches error control on: the time error to aim for, relative to the largest size of each field.
        max_dt: The longest step that error control may take.
        jumps: Times at which a load or a coefficient changes suddenly. The stepper lands there and starts anew.
        starting_values: The states at the first `order` times, in place of the start-up: a sequence, or a
            function of t. A state is a pair (u, p) of expressions, or a Function like ``problem.solution``.
        solver_parameters: PETSc and ``biot_`` options, merged over the defaults. The command line wins over both.
        options_prefix: The prefix of this stepper's options on the command line.
    """

    def __init__(
        self,
        problem: EllipticParabolicProblem,
        order: int,
        dt: float | Sequence[float],
        *,
        rtol: float | None = None,
        max_dt: float | None = None,
        jumps: Iterable[float] = (),
        starting_values: Sequence[Any] | Callable[[float], Any] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "",
    ) -> None:
        if not isinstance(problem, EllipticParabolicProblem):
            raise TypeError(f"problem must be a BiotProblem or an EllipticParabolicProblem, not {problem!r}")
        order = integer_between("order", order, 1, bdf.MAX_ORDER)
        steps = checked_steps(dt, adaptive=rtol is not None)
        if rtol is not None and not 1e-12 <= (rtol := positive_number("rtol", rtol)) < 1:
            raise ValueError(f"rtol must lie between 1e-12 and 1, not {rtol:g}")
        if max_dt is not None and rtol is None:
            raise ValueError("max_dt applies to error control only; give rtol too")
        max_dt = math.inf if max_dt is None else positive_number("max_dt", max_dt)
        if not isinstance(jumps, Iterable):
            raise TypeError(f"jumps must be a sequence of times, not {jumps!r}")
        self._jumps = sorted({finite_number("a time in jumps", t) for t in jumps})
        settings = read_settings(solver_parameters, options_prefix)

        self.problem = problem
        start = finite_number("time", problem.time)
        lengths = steps if isinstance(steps, list) else [steps] * order
        states = starting_states(problem, starting_values, order, start, lengths)
        self._scheme = Scheme(problem, settings, lengths[0], self._jumps)
        self._history = History([])
        for t, state in states:
            self._history.push(
                self._scheme.level(t, self._scheme.system.to_vector(state), 0 if len(states) == 1 else order)
            )
        self._steps: FixedSteps | AdaptiveSteps
        if rtol is None:
            left = steps[len(states) - 1 :] if isinstance(steps, list) else steps
            self._steps = FixedSteps(self._scheme, order, self.t, left)
        else:
            self._steps = AdaptiveSteps(self._scheme, order, lengths[0], rtol, max_dt)
        self._log: list[Step] = []
        self._given_dt = (dt, steps)
        self._show(self.t, self._history.levels[0].vector)

    @property
    def t(self) -> float:
        """The time of the last step."""
        return self._history.t

    @property
    def order(self) -> int:
        """The BDF order. It may be changed between steps."""
        return self._steps.order

    @order.setter
    def order(self, order: int) -> None:
        order = integer_between("order", order, 1, bdf.MAX_ORDER)
        if order != self.order:
            self._history.trim(bdf.MAX_ORDER)
            if len(self._history.levels) < order or isinstance(self._steps, AdaptiveSteps):
                self._history.restart()
            self._steps.order = order

    @property
    def dt(self) -> float:
        """The next step size. It may be changed between steps, to a number or a sequence."""
        self._adopt_changed_dt()
        return self._steps.dt

    @dt.setter
    def dt(self, dt: float | Sequence[float]) -> None:
        steps = checked_steps(dt, adaptive=isinstance(self._steps, AdaptiveSteps))
        self._steps.plan(self.t, steps)
        self._given_dt = (dt, steps)

    @property
    def log(self) -> pd.DataFrame:
        """A row for each step, with the columns of `Step`."""
        return as_table(self._log)

    @property
    def block_solvers(self) -> dict[str, str]:
        """How the flow and the mechanics block are solved. Empty without splitting."""
        return dict(self._scheme.solver.block_solvers)

    def advance(self) -> Step:
        """Take one step."""
        if reaches(self.t, self._steps.end, self.dt):
            raise ValueError(f"the steps given in dt end at t = {self._steps.end:g}; set stepper.dt to go on")
        return self._advance(self._steps.end)

    def steps(self, until: float | None = None, *, progress: bool = False) -> Iterator[Step]:
        """Step to exactly `until`, yielding each step. With a sequence of steps, `until` defaults to its end."""
        end = self._checked_end(until)

        def stepping() -> Iterator[Step]:
            with progress_bar(self.t, end, progress and self.problem.mesh.comm.rank == 0) as report:
                while not self._at(end):
                    yield report(self._advance(end))

        return stepping()

    def run(self, until: float | None = None, *, progress: bool = False) -> None:
        """Step to exactly `until`."""
        for _ in self.steps(until, progress=progress):
            pass

    def sample(self, times: Iterable[float], *, progress: bool = False) -> Iterator[float]:
        """Step to the last of `times`, and yield each of them with the problem's fields and time set to it.

        The fields come from the BDF polynomial, so only the last time shortens a step.
        """
        wanted = [finite_number("an output time", t) for t in times]
        if wanted != sorted(wanted):
            raise ValueError("the output times must be in rising order")
        if not wanted:
            return iter(())
        self._checked_end(wanted[0])
        end = self._checked_end(wanted[-1])

        def sampling() -> Iterator[float]:
            self._adopt_changed_fields()
            with progress_bar(self.t, end, progress and self.problem.mesh.comm.rank == 0) as report:
                for t in wanted:
                    while not self._at(end) and not self._covers(t):
                        report(self._advance(end))
                    try:
                        self._show(t, self._vector_at(t))
                        yield t
                    finally:
                        self._show(self.t, self._history.levels[0].vector)

        return sampling()

    def save(self, path: str | os.PathLike) -> None:
        """Write a restart file. An earlier file of that name is replaced only once the new one is complete."""
        self._adopt_changed_fields()
        checkpoint.save(path, self._scheme, self._history, self._steps, self._log)

    def restore(self, path: str | os.PathLike, *, check_materials: bool = True) -> None:
        """Continue from a restart file: its fields, history, time, order, step size and log.

        Args:
            path: A file that `save` wrote for the same problem, on any number of ranks.
            check_materials: Set it to False to continue with other material values on purpose.
        """
        self._history, self._log = checkpoint.restore(path, self._scheme, self._steps, check_materials)
        self._show(self.t, self._history.levels[0].vector)

    def _advance(self, until: float) -> Step:
        self._adopt_changed_fields()
        self._adopt_changed_dt()
        history, scheme = History(self._history.levels), self._scheme
        if self._at_jump():
            history.restart()
        ahead = [jump for jump in self._jumps if not self._at(jump)]
        limit = ahead[0] if ahead and reaches(until, ahead[0], self._shortest()) else until
        before = (self._steps.state(), scheme.norm.peaks, scheme.latest)
        try:
            self._steps.advance(history, limit, self._log)
            self._history = history
        except BaseException:
            state, scheme.norm.peaks, scheme.latest = before
            self._steps.load(state)
            raise
        finally:
            self._show(self.t, self._history.levels[0].vector)
        return self._log[-1]

    def _shortest(self) -> float:
        return min([self.dt, *self._history.spacings[:1]])

    def _at(self, t: float) -> bool:
        """Whether the stepper has reached t. At its start nothing but round-off counts as near."""
        return t < math.inf and reaches(self.t, t, self._shortest() if self._history.smooth else 0)

    def _at_jump(self) -> bool:
        return self.t in self._jumps

    def _covers(self, t: float) -> bool:
        if any(level.t == t for level in self._history.levels):
            return True
        return self._at(t) and (self._history.stencil_at(t)[1] or self._at_jump() or not self._history.smooth)

    def _vector_at(self, t: float) -> np.ndarray:
        levels = [level for level in self._history.levels if level.t == t] or self._history.stencil_at(t)[0]
        return polynomial_weights(levels, t, self._shortest()) @ stack(levels)

    def _show(self, t: float, vector: np.ndarray) -> None:
        self._scheme.system.to_function(vector, self.problem.solution)
        self.problem.time.assign(t)
        self._shown = (t, vector)

    def _adopt_changed_fields(self) -> None:
        """Fields that the user has set since the last step are a new initial state."""
        t, shown = self._shown
        if t == self.t == self.problem.time.dat.data_ro[0]:
            vector = self._scheme.system.to_vector(self.problem.solution)
            if on_any_rank(self.problem.mesh.comm, not np.array_equal(vector, shown)):
                self._history = History([self._scheme.level(t, vector, order=0)])
                self._scheme.latest, self._shown = None, (t, vector)

    def _adopt_changed_dt(self) -> None:
        given, value = self._given_dt
        if isinstance(given, fd.Constant | fd.Function) and float(given) != value:
            self.dt = given

    def _checked_end(self, until: float | None) -> float:
        last = self._steps.end
        if until is None and last == math.inf:
            raise TypeError("until is needed, unless dt is a sequence of steps")
        end = last if until is None else finite_number("until", until)
        if not reaches(end, self.t, self.dt):
            raise ValueError(f"until = {end:g} lies before the stepper's time {self.t:g}")
        if not reaches(last, end, self.dt):
            raise ValueError(f"until = {end:g} lies after the steps given in dt, which end at t = {last:g}")
        return end
