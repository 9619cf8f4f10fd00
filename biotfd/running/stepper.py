"""The stepper that users hold."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import pandas as pd
from pyadjoint import OverloadedType

from biotfd.adjoint.annotation import hidden
from biotfd.errors import finite_number, integer_between, positive_number
from biotfd.parallel import free_petsc_garbage, held_by
from biotfd.problems.transient import TransientProblem
from biotfd.running.arguments import checked_steps, starting_states
from biotfd.running.frozen_time import warn_of_frozen_time
from biotfd.running.outflow import outflow
from biotfd.running.progress import progress_bar
from biotfd.running.restart import checkpoint
from biotfd.running.run import Run
from biotfd.running.script import Call
from biotfd.solver.settings import read_settings
from biotfd.stepping import bdf
from biotfd.stepping.adaptive import AdaptiveSteps
from biotfd.stepping.bdf import reaches
from biotfd.stepping.fixed import FixedSteps
from biotfd.stepping.log import Step, as_table
from biotfd.stepping.scheme import Scheme
from biotfd.system import clock


class BDFStepper:
    """Advances a problem in time with BDF-1 to BDF-5, decoupled by PETSc.

    It starts from the problem's current fields and time, and keeps both up to date. What you change between
    steps acts from the time in ``problem.time``.

    Args:
        problem: A `BiotProblem`, a `TransientProblem` or an `EllipticParabolicProblem`.
        order: The BDF order, 1 to 5. Under error control, the highest one.
        dt: The step size, a Constant to follow, or a sequence of sizes. Under error control, the first to try.
        rtol: Switches error control on: the time error to aim for, relative to how much each field changes.
        max_dt: The longest step that error control may take.
        jumps: Times at which a load or a coefficient changes suddenly. The stepper lands there and starts anew.
        starting_values: The states at the first `order` times, in place of the start-up: a sequence, or a
            function of t. A state is a tuple of what ``problem.set_state`` takes, such as (u, p), or a Function
            like ``problem.solution``.
        solver_parameters: PETSc and ``biot_`` options, merged over the defaults. The command line wins over both.
        options_prefix: The prefix of this stepper's options on the command line.
    """

    def __init__(
        self,
        problem: TransientProblem,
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
        if not isinstance(problem, TransientProblem):
            raise TypeError(
                f"problem must be a BiotProblem, a TransientProblem or an EllipticParabolicProblem, not {problem!r}"
            )
        order = integer_between("order", order, 1, bdf.MAX_ORDER)
        steps = checked_steps(dt, adaptive=rtol is not None)
        if rtol is not None and not 1e-12 <= (rtol := positive_number("rtol", rtol)) < 1:
            raise ValueError(f"rtol must lie between 1e-12 and 1, not {rtol:g}")
        if max_dt is not None and rtol is None:
            raise ValueError("max_dt applies to error control only; give rtol too")
        max_dt = math.inf if max_dt is None else positive_number("max_dt", max_dt)
        if not isinstance(jumps, Iterable):
            raise TypeError(f"jumps must be a sequence of times, not {jumps!r}")
        jumps = sorted({finite_number("a time in jumps", t) for t in jumps})
        settings = read_settings(solver_parameters, options_prefix)

        self.problem = problem
        start = finite_number("time", problem.time)
        lengths = steps if isinstance(steps, list) else [steps] * order
        states = starting_states(problem, starting_values, order, start, lengths)
        system = problem.system()
        warn_of_frozen_time(system, problem.time_given)
        free_petsc_garbage(problem.mesh.comm)
        with hidden(), clock.borrowed(problem.time):
            self.scheme = Scheme(system, settings, lengths[0], jumps, states[-1][1] if states else problem.solution)
        plan: FixedSteps | AdaptiveSteps
        if rtol is None:
            left = steps[max(len(states) - 1, 0) :] if isinstance(steps, list) else steps
            plan = FixedSteps(self.scheme, order, states[-1][0] if states else start, left)
        else:
            plan = AdaptiveSteps(self.scheme, order, lengths[0], rtol, max_dt)
        self.course = Run(problem, self.scheme, plan, states)
        self._note_dt(dt, steps)

    @property
    def t(self) -> float:
        """The time of the last step."""
        self.course.script.time_was_read = True
        return self.course.t

    @property
    def order(self) -> int:
        """The BDF order. It may be changed between steps."""
        return self.course.steps.order

    @order.setter
    def order(self, order: int) -> None:
        order = integer_between("order", order, 1, bdf.MAX_ORDER)
        if order != self.order:
            run = self.course
            run.follow_user()
            if len(run.history.ends) < order or isinstance(run.steps, AdaptiveSteps):
                run.start_anew()
            run.history.trim(bdf.MAX_ORDER)
            run.steps.order = order

    @property
    def dt(self) -> float:
        """The next step size. It may be changed between steps, to a number or a sequence."""
        self._adopt_changed_dt()
        return self.course.steps.dt

    @dt.setter
    def dt(self, dt: float | Sequence[float]) -> None:
        steps = checked_steps(dt, adaptive=isinstance(self.course.steps, AdaptiveSteps))
        self.course.steps.plan(self.t, steps)
        self._note_dt(dt, steps)

    def _note_dt(self, given: Any, steps: float | list[float]) -> None:
        self._given_dt = (given, steps)
        self.course.tape.held_fixed = [given] if isinstance(given, OverloadedType) else []

    @property
    def log(self) -> pd.DataFrame:
        """A row for each step, with the columns of `Step`."""
        return held_by(as_table(self.course.log), self.problem.mesh.comm)

    @property
    def block_solvers(self) -> dict[str, str]:
        """How the block of each split is solved, by its name. Empty without splitting."""
        return dict(self.scheme.stages.block_solvers)

    def advance(self) -> Step:
        """Take one step."""
        call, skip = self._begin("advance", None)
        if skip:
            return next(step for step in self.course.log[call.row :] if step.accepted)
        self._follow_user()
        end = self.course.steps.end
        if reaches(self.t, end, self.dt):
            raise ValueError(f"the steps given in dt end at t = {end:g}; set stepper.dt to go on")
        step = self._advance(end)
        self.course.script.on_end()
        return step

    def restart(self) -> None:
        """Start anew from the present state, as after a jump. Errors are measured from this state on."""
        self.course.follow_user(restart=True)

    def steps(self, until: float | None = None, *, progress: bool = False) -> Iterator[Step]:
        """Step to exactly `until`, yielding each step.

        Args:
            until: The time to end at. With a sequence of steps, it defaults to the end of that.
            progress: Whether to show a progress bar.
        """
        call, skip = self._begin("steps", None if until is None else finite_number("until", until))
        if skip:
            return iter(())
        end = self._checked_end(call.end)

        def stepping() -> Iterator[Step]:
            with progress_bar(self.t, end, progress and self.problem.mesh.comm.rank == 0) as report:
                self._follow_user()
                while not self.course.at(end):
                    yield report(self._advance(end))
                    self._follow_user()

        return self.course.script.through(stepping())

    def run(self, until: float | None = None, *, progress: bool = False) -> None:
        """Step to exactly `until`.

        Args:
            until: The time to end at. With a sequence of steps, it defaults to the end of that.
            progress: Whether to show a progress bar.
        """
        for _ in self.steps(until, progress=progress):
            pass

    def sample(self, times: Iterable[float], *, progress: bool = False) -> Iterator[float]:
        """Step to the last of `times`, and yield each of them with the problem's fields and time set to it.

        The fields come from the BDF polynomial, so only the last time shortens a step.

        Args:
            times: The output times, in rising order.
            progress: Whether to show a progress bar.
        """
        wanted = [finite_number("an output time", t) for t in times]
        if wanted != sorted(wanted):
            raise ValueError("the output times must be in rising order")
        if not wanted:
            return iter(())
        resuming = self.course.script.replaying
        call, skip = self._begin("sample", wanted[-1])
        if not resuming:
            self.course.sampled = -math.inf
        # Times that count from the stepper's are moved back to where the first run had them.
        shift = (call.end or 0) - wanted[-1]
        wanted = [t + shift for t in wanted if t + shift > self.course.sampled + 1e-9 * abs(shift)]
        if skip or not wanted:
            return iter(())
        if not resuming:  # then it may lie inside the last step
            self._checked_end(wanted[0])
        end = self._checked_end(wanted[-1])

        def sampling() -> Iterator[float]:
            run = self.course
            with progress_bar(self.t, end, progress and self.problem.mesh.comm.rank == 0) as report:
                for t in wanted:
                    self._follow_user()
                    if not reaches(t, run.history.levels[-1].t, self.dt):
                        raise ValueError(f"the output time {t:g} lies before the stepper's time {self.t:g}")
                    while not run.at(end) and not run.covers(t, end):
                        report(self._advance(end))
                    run.show(t)
                    shown = run.changes.state
                    run.sampled = t
                    try:
                        yield t
                    finally:
                        # After a break too. But a loop that was left long ago has nothing to say.
                        if run.changes.state is shown:
                            self._follow_user()
                            run.show()

        return self.course.script.through(sampling())

    def outflow(
        self, where: Any, network: str | None = None, *, solute: str | None = None, heat: bool = False
    ) -> float:
        """The fluid volume per time that leaves through a boundary: of one network, or else of all.

        It comes from the residual of the scheme, so it balances the sources and the storage. In a `sample` loop,
        it is that at the time shown.

        Args:
            where: A boundary's tag or name, a sequence of them, or the point of a `Pressure`.
            network: The name of a network.
            solute: The name of a solute, to get its amount per time instead: what is carried, and what diffuses.
            heat: Whether to get the power instead: what is conducted, and what the fluid holds above T₀.
        """
        return outflow(self.course, where, network, solute, heat)

    def save(self, path: str | os.PathLike) -> None:
        """Write a restart file. An earlier file of that name is replaced only once the new one is complete.

        Args:
            path: The file, which is HDF5. Missing folders are made.
        """
        if not self.course.script.replaying:
            self._follow_user()
            checkpoint.save(path, self.course)

    @hidden()
    def restore(self, path: str | os.PathLike, *, check_materials: bool = True) -> None:
        """Continue from a restart file: its fields, history, time, order, step size and log.

        Args:
            path: A file that `save` wrote for the same problem, on any number of ranks.
            check_materials: Set it to False to continue with other material values on purpose.
        """
        checkpoint.restore(path, self.course, check_materials)

    def _begin(self, kind: str, end: float | None) -> tuple[Call, bool]:
        """A call that steps, and whether a resumed script is to skip it."""
        run = self.course
        return run.script.begin(Call(kind, run.t, end, len(run.log)))

    def _advance(self, end: float) -> Step:
        self.course.before_step()
        return self.course.advance(end)

    def _follow_user(self) -> None:
        self.course.follow_user()
        self._adopt_changed_dt()

    def _adopt_changed_dt(self) -> None:
        given, value = self._given_dt
        if isinstance(given, fd.Constant | fd.Function) and float(given) != value:
            self.dt = given

    def _checked_end(self, until: float | None) -> float:
        self._follow_user()
        last = self.course.steps.end
        if until is None and last == math.inf:
            raise TypeError("until is needed, unless dt is a sequence of steps")
        end = last if until is None else finite_number("until", until)
        if not reaches(end, self.t, self.dt):
            raise ValueError(f"until = {end:g} lies before the stepper's time {self.t:g}")
        if not reaches(last, end, self.dt):
            raise ValueError(f"until = {end:g} lies after the steps given in dt, which end at t = {last:g}")
        for series in self.scheme.system.series:
            series.check(end)
        return end
