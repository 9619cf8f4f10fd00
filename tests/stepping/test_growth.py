"""Orders 3 to 5 where they are not stable."""

import firedrake as fd
import pytest

from biotfd import BDFStepper, TransientProblem
from support import square


def spinning(damping):
    """y' = (i - damping) y, as two fields."""
    Q = fd.FunctionSpace(square(2), "DG", 0)
    w = fd.Function(Q * Q)
    w.sub(0).assign(1)
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(Q * Q)
    M = (a * p + b * q) * fd.dx
    return TransientProblem(M, (b * p - a * q + fd.Constant(damping) * (a * p + b * q)) * fd.dx, w)


@pytest.mark.parametrize(("order", "dt"), [(3, 1.0), (4, 2.0), (5, 2.0)])
def test_an_unstable_order_is_lowered_with_a_warning(order, dt):
    stepper = BDFStepper(problem := spinning(0), order, dt)
    with pytest.warns(UserWarning, match=f"order {order} is unstable"):
        sizes = [fd.norm(problem.solution) for _ in stepper.steps(200 * dt)]
    assert max(sizes) < 10 and sizes[-1] < 1 and stepper.log.order.iloc[-1] == 2


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("damping", "dt"), [(0, 0.1), (1.5, 0.5), (-0.1, 0.1)])
def test_a_stable_one_is_kept_and_so_is_true_growth(damping, dt):
    (stepper := BDFStepper(problem := spinning(damping), 5, dt)).run(20)
    assert stepper.log.order.iloc[-1] == 5
    assert fd.norm(problem.solution) == pytest.approx(fd.exp(-20 * damping), rel=1e-3, abs=1e-2)
