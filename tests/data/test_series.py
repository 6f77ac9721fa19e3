"""Holds, signals over time, and a model's inputs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import lag
from scipy.interpolate import interp1d

import lobatto as lb
from lobatto.data.hold import resample, slopes_after
from lobatto.data.inputs import input_series, input_table
from lobatto.data.series import as_series, merged_times, rising_times

TIMES = np.array([0.0, 2.0, 4.0])
QUARTERS = st.sets(st.integers(-40, 40), min_size=2).map(lambda some: np.sort([*some]) / 4)


@pytest.mark.parametrize(
    ("hold", "kind"), [("step", "previous"), ("apm", "previous"), ("linear", "linear")]
)
@given(times=QUARTERS, at=QUARTERS)
def test_a_hold_agrees_with_scipy_and_keeps_its_end_values(hold, kind, times, at):
    values = np.sin(times)
    expected = interp1d(times, values, kind)(np.clip(at, times[0], times[-1]))
    assert resample(times, values, at, hold) == pytest.approx(expected)


def test_a_step_is_not_missed_for_rounding():
    found = resample(np.array([0, 0.1 + 0.2]), np.array([1, 2]), np.array([0.3]), "step")
    assert found.tolist() == [2]


def test_slopes_do_not_reach_from_one_record_into_the_next():
    times, values = np.array([0.0, 1, 3, 0, 0, 2]), np.array([[0.0, 1, 5, 9, 7, 3]]).T
    assert slopes_after(times, values, [0, 3, 4]).ravel().tolist() == [1, 2, 2, 0, -2, -2]


@given(QUARTERS, QUARTERS)
def test_merged_times_are_the_union_within_the_span_whatever_the_rounding(times, others):
    merged, rows = merged_times(times, [others, np.nextafter(others, np.inf)])
    inside = others[(others > times[0]) & (others < times[-1])]
    assert merged.tolist() == sorted({*times, *inside})
    assert merged[rows].tolist() == times.tolist()


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (7, [7, 7, 7]),
        (np.array(7.0), [7, 7, 7]),
        ([1, 2, 3], [1, 2, 3]),
        (lambda t: t**2, [0, 4, 16]),
        ({-1: 5, 3: 6}, [5, 5, 6]),
        (pd.Series([1, 2, 3]), [1, 2, 3]),
        (pd.Series([1, 2, 3], [0.0, 1.0, 2.0]), [1, 3, 3]),
        (pd.Series([1, 2, 3], pd.Index([0, 1, 2], name="time")), [1, 3, 3]),
        (pd.Series([1, 2], [0, 3]), [1, 1, 2]),
    ],
)
def test_each_form_of_a_signal(signal, expected):
    assert as_series(signal, TIMES, "u").at(TIMES, "step").tolist() == expected


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        ([1, 2], "2 values for 3 times"),
        ([1, np.nan, 3], "entry 1 is nan"),
        (["a", "b", "c"], "must be numbers"),
        ([[1, 2, 3]], "flat"),
        ({1: 5}, "begins at t = 1"),
        ({0: 1, 3: 2, 2: 3}, "entry 2 it runs backwards from 3 to 2"),
        (pd.Series([1, 2, 3], [0, 1, 3]), "times or row numbers"),
    ],
)
def test_a_faulty_signal_is_named(signal, message):
    with pytest.raises(lb.DataError, match=f"the flow.*{message}"):
        as_series(signal, TIMES, "the flow")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 1], "entry 2 it repeats 1"),
        ([0, np.inf], "entry 1 is inf"),
        ([0], "at least 2"),
        (pd.date_range("2024", periods=2), "must be numbers"),
    ],
)
def test_faulty_times_are_named(times, message):
    with pytest.raises(lb.DataError, match=message):
        rising_times(times, least=2)


def test_an_end_time_in_place_of_the_times_says_what_to_write():
    with pytest.raises(lb.DataError, match=r"np\.linspace\(0, 10, "):
        lb.simulate(lag(), 10)


def test_a_result_in_place_of_a_table_points_to_its_trajectory():
    result = lb.simulate(lag(), TIMES)
    with pytest.raises(lb.DataError, match=r"Pass its \.trajectory"):
        lb.fit(lag(), result, "gain")
    with pytest.raises(lb.DataError, match=r"Pass its \.trajectory"):
        lb.simulate(lag(), TIMES, inputs=result)


def inputs_at_times(inputs, hold="step"):
    """The inputs q[0], q[1] and v (rows) at each time, and the warnings."""
    model, warnings = lb.Model(), []
    model.input("q", [8, 9]), model.input("v", 1, bounds=(0, 5))
    series = input_series(model, inputs, TIMES, warnings)
    return input_table(model, series, TIMES, hold, warnings).T.tolist(), " ".join(warnings)


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        (None, [[8] * 3, [9] * 3, [1] * 3]),
        ({"q": 2, "v": [1, 2, 3]}, [[2] * 3, [2] * 3, [1, 2, 3]]),
        ({"q": [2, {0: 1, 2: 4}]}, [[2] * 3, [1, 4, 4], [1] * 3]),
        ({"q": np.arange(6).reshape(3, 2)}, [[0, 2, 4], [1, 3, 5], [1] * 3]),
        (pd.DataFrame({"v": [1, 2, 3]}), [[8] * 3, [9] * 3, [1, 2, 3]]),
        (
            {"time": [0, 3], "Q0": [1, 2], "Q1": [3, 4], "V": [0, 5]},
            [[1, 1, 2], [3, 3, 4], [0, 0, 5]],
        ),
    ],
)
def test_each_form_of_the_inputs(inputs, expected):
    assert inputs_at_times(inputs) == (expected, "")


@pytest.mark.parametrize(("hold", "bridged"), [("step", 2), ("linear", 3)])
def test_the_hold_bridges_a_gap_and_what_is_assumed_is_said(hold, bridged):
    table, warnings = inputs_at_times({"time": TIMES, "v": [2, np.nan, 4]}, hold)
    assert table == [[8] * 3, [9] * 3, [2, bridged, 4]]
    assert "the first in the data, row 1" in warnings
    assert "no column for 'q[0]', 'q[1]'" in warnings


def test_an_input_outside_its_bounds_is_used_with_a_warning():
    table, warnings = inputs_at_times({"v": [1, 7, 1]})
    assert table[2] == [1, 7, 1]
    assert "'v' is 7 at t = 2, outside its bounds" in warnings


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"vv": 1}, "Did you mean 'v'"),
        ({"q": [1, 2, 3]}, "2 elements, but 3"),
        ({"time": [1, 2], "v": [1, 2]}, "'v'.*begins at t = 1"),
        ({"time": [0, 2], "v": [np.nan, 2]}, "no value to start from"),
        ({"time": [0, 2], "flow": [1, 2]}, "no column for"),
    ],
)
def test_faulty_inputs_are_named(inputs, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        inputs_at_times(inputs)
