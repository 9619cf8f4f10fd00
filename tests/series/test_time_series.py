import firedrake as fd
import numpy as np
import pandas as pd
import pytest

from biotfd import BDFStepper, TimeSeries
from support import column, distance, finished, mean, slope, square, sweep, tank, values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sampled(series, times):
    return [(series.time.assign(t), float(series))[1] for t in times]


@pytest.mark.parametrize(
    ("options", "times", "expected"),
    [
        ({}, [0, 0.5, 1, 2, 3], [1, 2, 3, 2.5, 2]),
        ({"kind": "step"}, [0, 0.99, 1, 2.99, 3], [1, 1, 3, 3, 2]),
        ({"kind": "cubic"}, [0, 2], [1, 10 / 3]),
        ({"period": 4}, [3.5, 4.5, -0.5, 4001], [1.5, 2, 1.5, 3]),
        ({"period": 3, "kind": "step"}, [2.9, 3, -0.1], [3, 1, 3]),
    ],
    ids=str,
)
def test_the_values_between_the_rows(options, times, expected):
    assert sampled(TimeSeries(fd.Constant(0), [0, 1, 3], [1, 3, 2], **options), times) == pytest.approx(expected)


def test_a_series_serves_in_any_expression():
    t, x = fd.Constant(0.0), fd.SpatialCoordinate(square())
    push, wave = TimeSeries(t, [0, 1], [(0, 0), (2, 4)]), TimeSeries.of(t, np.exp)
    t.assign(0.5)
    assert fd.assemble(fd.dot(push, x) * wave**2 * fd.dx) == pytest.approx(1.5 * np.e)


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 5}, {"order": 3, "rtol": 1e-5}], ids=str)
@pytest.mark.parametrize("fields", [False, True])
def test_the_stepper_lands_on_the_jumps_of_a_schedule(options, fields):
    t, rates = fd.Constant(0.0), [1, 1, 4, 0]
    if fields:
        rates = [fd.Function(fd.FunctionSpace(square(2), "DG", 0)).assign(rate) for rate in rates]
    problem = tank(source=TimeSeries(t, [0, 0.1, 0.3, 0.4], rates, kind="step", period=0.7), time=t)
    stepper = BDFStepper(problem, dt=0.25, **options)
    stepper.run(7)
    assert mean(problem) == pytest.approx(7, rel=1e-9) and 0.1 not in stepper.log.t.tolist()


@pytest.mark.parametrize("name", sweep(["load", "top", "storage"], "storage"))
@pytest.mark.parametrize("kind", sweep(["step", "cubic", "function"], "step"))
def test_a_series_keeps_the_order(name, kind):
    def run(order, steps, exact=False):
        t, times = fd.Constant(0.0), np.linspace(0, 1, 10**4)
        smooth = {"cubic": TimeSeries(t, times, 2 + np.sin(5 * times), "cubic")}.get(kind)
        series = TimeSeries.of(t, lambda t: 2 + np.sin(5 * t)) if smooth is None else smooth
        if kind == "step":
            series = fd.conditional(t < 0.25, 1, 3) if exact else TimeSeries(t, [0, 0.25, 1], [1, 3, 3], "step")
        elif exact:
            series = 2 + fd.sin(5 * t)
        jumps = [0.25] if exact else []
        return values(finished(column(time=t, **{name: series}), 0.5, order=order, dt=1 / steps, jumps=jumps))

    reference, steps = run(5, 512, exact=True), np.array([64, 128])
    assert slope(1 / steps, [distance(run(4, count), reference) for count in steps]) > 3.7


def test_error_control_misses_no_pulse_of_a_table():
    t = fd.Constant(0.0)
    problem = tank(source=TimeSeries(t, [0, 700, 701, 702, 1000], [0, 0, 1, 0, 0]), time=t)
    assert mean(finished(problem, 1000, order=5, dt=1, rtol=1e-4)) == pytest.approx(1, rel=3e-4)


def test_a_million_rows_take_the_steps_of_ten():
    def log(rows):
        t, times = fd.Constant(0.0), np.linspace(0, 1, rows)
        stepper = BDFStepper(tank(source=TimeSeries(t, times, 1 + times), time=t), 3, 0.01, rtol=1e-4)
        stepper.run(1)
        assert mean(stepper.problem) == pytest.approx(1.5, rel=3e-4)
        return stepper.log

    assert len(log(10**6)) == len(log(10))


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("row 3.*earlier time", ([0, 2, 1], [1, 1, 1])),
        ("row 2.*repeats", ([0, 0, 1], [1, 1, 1])),
        ("row 2.*gap", ([0, 1, 2], [1, None, 1])),
        ("as many values as times", ([0, 1, 2], [1, 1])),
        ("unknown kind", ([0, 1], [1, 1], "spline")),
        ("more than its period", ([0, 2], [1, 1], "linear", 1)),
    ],
)
def test_a_bad_table_is_refused(message, arguments):
    with pytest.raises(ValueError, match=message):
        TimeSeries(fd.Constant(0), *arguments)


def test_a_run_beyond_the_table_is_refused_before_its_first_step():
    t = fd.Constant(0.0)
    stepper = BDFStepper(tank(source=TimeSeries(t, [0, 1], [1, 1]), time=t), 1, 0.1)
    with pytest.raises(ValueError, match="t = 2 lies outside.*0 to 1"):
        stepper.run(2)
    assert stepper.t == 0


def test_a_time_that_would_stand_still_is_warned_of():
    t = fd.Constant(0.0)
    with pytest.warns(UserWarning, match="np.interp"):
        BDFStepper(tank(source=np.interp(t, [0, 1], [1, 2]), time=t), 1, 0.1)
    with pytest.warns(UserWarning, match="no time="):
        BDFStepper(tank(source=fd.sin(2 * t)), 1, 0.1)
    with pytest.warns(UserWarning, match="time= was left out"):
        problem = tank(source=TimeSeries(t, [0, 1], [2, 2]))
    assert mean(finished(problem, 1, order=1, dt=0.5)) == pytest.approx(2)
    with pytest.raises(ValueError, match="another Constant"):
        BDFStepper(tank(source=TimeSeries(t, [0, 1], [2, 2]), time=fd.Constant(0.0)), 1, 0.1)


DAYS = pd.to_datetime(["2024-03-30 12:00", "2024-03-31 12:00", "2024-04-02 12:00"])


@pytest.mark.parametrize(
    ("index", "days"),
    [
        *((DAYS.as_unit(unit), [0, 1, 3]) for unit in ("s", "us", "ns")),
        (DAYS.tz_localize("+01:00").tz_convert("-05:00"), [0, 1, 3]),
        (DAYS.date, [0, 1, 3]),
        (DAYS.to_period("D"), [0, 1, 3]),
        (DAYS.strftime("%d.%m.%Y"), [0, 1, 3]),
        (pd.to_timedelta([1, 2, 4], "D"), [1, 2, 4]),
    ],
)
def test_a_pandas_series_brings_its_dates(index, days):
    given = pd.Series([1, 2, 4], index=index, dtype="Int64")
    for series in (
        TimeSeries(fd.Constant(0), given, time_unit=86400),
        TimeSeries(fd.Constant(0), index, given, time_unit=86400),
    ):
        assert series.times.tolist() == days and sampled(series, days) == [1, 2, 4]


def test_it_counts_from_a_start_and_may_have_numbers_for_times():
    t = fd.Constant(0)
    assert TimeSeries(t, pd.Series([1, 2, 4], DAYS), start="2024-03-30").times[0] == 43200
    assert TimeSeries(t, pd.Series([1, 2, 4], DAYS), start=DAYS[1]).times[0] == -86400
    assert sampled(TimeSeries(t, pd.Series([1.0, 3.0], [0, 5]), kind="step"), [1]) == [1]


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("row 2.*gap", [[0, 1, 2], np.ma.masked_equal([1, -9999, 3], -9999)]),
        ("row 2.*no finite time", [np.ma.masked_equal([0, 1, 2], 1), [1, 2, 3]]),
        ("row 2.*gap", [pd.Series([1, None, 3], DAYS, dtype="Float64")]),
        ("row 2.*no finite time", [pd.Series([1, 2], [DAYS[0], pd.NaT])]),
        ("row numbers", [pd.Series([1, 2])]),
    ],
)
def test_what_is_missing_in_an_array_is_not_taken_for_a_number(message, arguments):
    with pytest.raises(ValueError, match=message):
        TimeSeries(fd.Constant(0), *arguments)
