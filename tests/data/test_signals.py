import numpy as np
import pandas as pd
import pytest

from lobatto import DataError
from lobatto.data.signals import read_signals


def matched(headers, names, columns=None):
    data = {header: [i, i + 1] for i, header in enumerate(headers)}
    signals = read_signals(data, names, columns)
    return headers[int(signals.time[0])], signals.headers


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        (["Time (s)", "H[1] (cm)", "h (2)"], {"h1": "H[1] (cm)", "h2": "h (2)"}),
        (["time", "Percent open [%]"], {"percent_open": "Percent open [%]"}),
        (["time", "h1", "h[1]"], {"h[1]": "h[1]", "h1": "h1"}),
        (["time", "T", "t"], {"t": "t", "T": "T"}),
        (["time", "f", "F (kg/s)"], {"F": "F (kg/s)"}),
        (["t", "T"], {"T": "T"}),
        (["t", "T (K)"], {"T": "T (K)"}),
        (["T (s)", "T (K)"], {"T": "T (K)"}),
        (["time", "x[1,1]", "x[11]"], {"x11": "x[11]"}),
        (["time", "T (in)", "T (K)"], {"T_in": "T (in)", "T": "T (K)"}),
    ],
)
def test_names_match(headers, expected):
    assert matched(headers, list(expected)) == (headers[0], expected)


def test_time_is_not_a_signal_and_an_index_is_not_a_unit():
    assert matched(["t", "h[1]"], ["T", "h"]) == ("t", {})


@pytest.mark.parametrize("headers", [["T", "y"], ["t (°C)", "y"], ["y", "t"]])
def test_temperature_is_not_time(headers):
    with pytest.raises(DataError, match=r"no column of times.*columns="):
        matched(headers, ["T", "y"])


@pytest.mark.parametrize(
    ("headers", "names", "columns", "message"),
    [
        (["time", "y (m)", "y (ft)"], ["y"], None, r"'y \(m\)', 'y \(ft\)'.*columns="),
        (["time", "CA"], ["Ca", "cA"], None, "could be 'Ca' or 'cA'"),
        (["Time (s)", "Time (min)"], [], None, "the time could be"),
        (["time", "a"], ["level"], {"levle": "a"}, "Did you mean 'level'"),
        (["time", "flow"], ["y"], {"y": "flwo"}, "Did you mean 'flow'"),
        (["time", "a"], ["y"], {"y": 2}, "from 0 to 1"),
        (["time", "a"], ["y"], {"time": 0, "y": 0}, "it is the time"),
        (["time", "a"], ["y"], ["a"], "must be a dict"),
    ],
)
def test_ambiguous_or_unknown_names(headers, names, columns, message):
    with pytest.raises(DataError, match=message):
        matched(headers, names, columns)


def test_columns_override_names():
    assert matched(["a", "u", "y"], ["u", "y"], {"time": "a", "y": 1}) == ("a", {"y": "u"})


def test_require_offers_the_nearest_header():
    signals = read_signals({"time": [0], "u": [1], "levl": [2]}, ["u", "level"])
    signals.require(["u"], "an input")
    with pytest.raises(DataError, match=r"'level'.*an input.*Did you mean 'levl'.*columns="):
        signals.require(["u", "level"], "an input")


def test_status_columns_turn_rows_off():
    data = {"time": [0, 1, 2], "h[1] (cm)": [1, 2, 3], "H[1].FSTATUS": [1, 0, 1], "h2": [4, 5, 6]}
    for names, columns in ((["h1", "h2"], None), (["y", "h2"], {"y": 1})):
        signals = read_signals(data, names, columns)
        np.testing.assert_array_equal(signals.values[names[0]], [1, np.nan, 3])
        assert signals.values["h2"].tolist() == [4, 5, 6]
        assert signals.unused == ()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, 2, 4], name="time"),
        pd.RangeIndex(0, 6, 2, name="t"),
        pd.Index([0.0, 2.0, 4.0]),
        pd.to_timedelta([0, 2, 4], unit="s"),
        pd.date_range("2024-01-01", periods=3, freq="2s", name="when"),
        pd.date_range("2024-03-31 01:59:58", periods=3, freq="2s", tz="Europe/Oslo"),
    ],
)
def test_time_in_the_index(index):
    frame = pd.DataFrame({"y": pd.array([1, None, 3], dtype="Int64"), "note": "ok"}, index=index)
    signals = read_signals(frame, ["y"])
    assert signals.time.tolist() == [0, 2, 4]
    np.testing.assert_array_equal(signals.values["y"], [1, np.nan, 3])
    assert (signals.unused, signals.warnings) == (("note",), ())


def test_arrays_are_copied_and_masks_are_gaps():
    y = np.ma.array([1.0, 2.0], mask=[False, True])
    values = read_signals({"time": [0, 1], "y": y}, ["y"]).values["y"]
    np.testing.assert_array_equal(values, [1, np.nan])
    assert y.data.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"y": [1, 2]}), "no column of times"),
        (pd.DataFrame({"y": [1, 2]}, index=[3, 7]), "no column of times"),
        ({"time": [0, 1], "y": [1]}, "'y' has 1 values"),
        ({"time": [0, 1], "y": 1}, "'y' must be a list"),
        ({"time": [0, 1], "y": [1, "x"]}, "row 1: 'x' in 'y'"),
        ({"time": [0, np.nan], "y": [1, 2]}, "row 1: the time is missing"),
        ({}, "empty"),
        (np.ones((2, 2)), "not ndarray"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(DataError, match=message):
        read_signals(data, ["y"])


def test_public_files_agree_with_numpy(shared_data):
    names = ["v1", "v2", "h1", "h2"]
    expected = np.loadtxt(shared_data / "quadruple_tank_no_header.txt")
    positions = dict(zip(names, range(1, 5), strict=True))
    for file, columns in (("prbs360.csv", None), ("no_header.txt", positions)):
        signals = read_signals(shared_data / f"quadruple_tank_{file}", names, columns)
        np.testing.assert_allclose(np.transpose([signals.time, *signals.values.values()]), expected)
    path = shared_data / "tclab_two_heaters.txt"
    signals = read_signals(path, ["heater_1", "T2"], {"T2": "Temperature 2"})
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 4))
    np.testing.assert_array_equal(np.transpose([signals.time, *signals.values.values()]), expected)
