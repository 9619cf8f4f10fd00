"""Random sequences of steps, changes and restarts, against a dense model of the scheme."""

import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from biotfd import BDFStepper, presets
from dense_model import LOADS, MATERIALS, DenseModel
from support import column, square

pytestmark = pytest.mark.filterwarnings("ignore:a value is assigned before every step")
SOLVERS = [(presets.COUPLED, 1e-9), ({"biot_tol": 1e-12}, 1e-9), ({"biot_balance": 1e-6}, 1e-6)]
FACTORS = st.sampled_from([0.5, 0.8, 1.3, 1.9])


class Study(RuleBasedStateMachine):
    @initialize(
        order=st.integers(1, 5),
        solver=st.sampled_from(SOLVERS),
        form=st.sampled_from(["standard", "total_pressure"]),
    )
    def build(self, order, solver, form):
        self.model, (self.options, self.tolerance), self.form = DenseModel(order, 0.125, form), solver, form
        self.new_stepper()

    def new_stepper(self):
        self.time = fd.Constant(0.0)
        self.constants = {name: fd.Constant(value) for name, value in self.model.values.items()}
        given = self.constants | {"source": self.constants["source"] * fd.cos(self.time)}
        self.problem = column(square(2), time=self.time, formulation=self.form, **given)
        self.stepper = BDFStepper(self.problem, self.model.order, 0.125, solver_parameters=self.options)
        self.other = BDFStepper(column(square(2), time=self.time), 1, 0.3, solver_parameters=presets.COUPLED)

    def check(self):
        state = np.concatenate([self.problem.displacement.dat.data_ro.ravel(), self.problem.pressure.dat.data_ro])
        assert self.stepper.t == float(self.time) == pytest.approx(self.model.t)
        assert state == pytest.approx(self.model.state, abs=self.tolerance * max(abs(state).max(), 1))

    @rule(count=st.integers(1, 4), way=st.sampled_from(["advance", "run", "sample"]))
    def step(self, count, way):
        start = self.model.t
        for _ in range(count):
            self.model.advance()
        if way == "advance":
            for _ in range(count):
                self.stepper.advance()
        elif way == "run":
            self.stepper.run(self.model.t)
        else:
            list(self.stepper.sample([0.3 * start + 0.7 * self.model.t, self.model.t]))
        self.check()

    @rule(name=st.sampled_from([*MATERIALS, *LOADS]), factor=FACTORS)
    def assign(self, name, factor):
        if name not in self.model.assigned:  # putting a value back is no change
            self.model.assign(name, factor * self.model.values[name])
            self.constants[name].assign(self.model.values[name])

    @precondition(lambda self: len(self.model.ends) > self.model.order + 1)
    @rule(factor=st.sampled_from([0.7, 1.2]))
    def change_the_step(self, factor):
        self.model.dt = self.stepper.dt = factor * 0.125
        self.step(1, "advance")

    @rule(level=FACTORS, t=st.none() | st.sampled_from([-1.0, 0.0, 7.0]))
    def set_fields(self, level, t):
        self.step(1, "advance")
        self.problem.pressure.assign(level)
        if t is not None:
            self.time.assign(t)
        state = self.model.state.copy()
        state[self.model.p] = level
        self.model.start(self.model.t if t is None else t, state)
        self.step(1, "run")

    @rule(by_user=st.booleans())
    def move_the_clock_alone(self, by_user):
        self.time.assign(99) if by_user else self.other.advance()
        self.step(1, "advance")

    @rule()
    def restart(self):
        self.stepper.restart()
        self.model.start(self.model.t, self.model.state)

    @precondition(lambda self: not self.model.assigned and not self.model.assigned_before)
    @rule()
    def go_through_a_file(self):
        with tempfile.TemporaryDirectory() as folder:
            self.stepper.save(Path(folder, "run.h5"))
            self.new_stepper()
            self.stepper.restore(Path(folder, "run.h5"))
        self.check()
        self.step(1, "advance")

    def teardown(self):
        if hasattr(self, "stepper"):
            self.step(2, "run")


TestStudy = Study.TestCase
TestStudy.settings = settings(max_examples=7, stateful_step_count=12)
