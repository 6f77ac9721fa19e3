import numpy as np
import pandas as pd
import pytest

import lobatto as lb

STEPS = {0: 3, 100: 1, 130: 2, 200: 4, 400: 1}
NAMES = {"inputs": "u", "operating_point": {"T": 20}, "delay": 3}
POLE = np.exp(-0.5 / 23)
FORMS = {
    "equation": lambda: lb.load("air_heater"),
    "transfer function": lambda: lb.transfer_function([3.5], [23, 1], outputs="T", **NAMES),
    "state space": lambda: lb.state_space(-1 / 23, 3.5 / 23, states="T", **NAMES),
    "arx": lambda: lb.arx([1, -POLE], [0, 3.5 * (1 - POLE)], 0.5, outputs="T", **NAMES),
}


@pytest.fixture(scope="module")
def reference(shared_data):
    return pd.read_csv(shared_data / "air_heater_reference.csv").drop_duplicates("time")


def temperature(model, times):
    run = lb.simulate(model, times, inputs={"u": STEPS}, initial={"u": 1})
    return run.trajectory["T"].to_numpy()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_closed_form(form):
    times, sizes = np.arange(0, 500, 2.5), np.diff([1, *STEPS.values()])
    steps = 1 - np.exp(-np.maximum(times[:, None] - list(STEPS) - 3, 0) / 23)
    expected = 20 + 3.5 * (1 - np.exp(-times / 23) + steps @ sizes)
    assert temperature(FORMS[form](), times) == pytest.approx(expected, abs=1e-4)


def test_it_matches_the_reference_file(reference):
    found = temperature(lb.load("air_heater"), reference["time"])
    assert abs(found - reference["T_Out"]).max() < 1e-3


@pytest.mark.filterwarnings("ignore:The residuals of 'T' are correlated")
def test_the_reference_file_gives_its_parameters_back(reference):
    options = {"columns": {"T": "T_Out"}}
    start = lb.load("air_heater").copy({"K": 2, "tau": 10, "delay": 1})
    for fit in (
        lb.fit(start, reference, ["K", "tau", "delay"], **options),
        lb.identify_fopdt(reference, "u", "T", **options),
    ):
        found = fit.parameters
        assert (found["K"], found["tau"]) == pytest.approx((3.5, 23), rel=1e-4)
        # The file shows each step of u one row, or 0.5 s, after it was made.
        assert found["delay"] + 0.5 == pytest.approx(3, abs=1e-3)
    arx = lb.identify_arx(reference, "u", "T", **options)
    assert (arx.gains.loc["T", "u"], -0.5 / np.log(-arx.a[1])) == pytest.approx((3.5, 23), 1e-4)
    assert arx.delay["u"] + 0.5 == 3


@pytest.mark.parametrize("target", [22, 30])
def test_mpc_beats_the_tuned_pi_on_a_new_set_point(target):
    heater, change = lb.load("air_heater"), {5: {"T": lb.Setpoint(target)}}
    mpc = lb.MPC(
        heater, range(31), {"u": lb.MV(move_cost=lb.Squared(0.01))}, {"T": lb.Setpoint(20)}
    )
    pis = [
        lb.PID.tuned("u", "T", 20, model=heater),
        lb.PID.tuned("u", "T", 20, slope=13 / 27 / 4.5, delay=3),
    ]
    best, *others = (lb.closed_loop(heater, c, range(120), changes=change) for c in (mpc, *pis))
    assert best.trajectory["T"].max() < target + 0.05
    for loop in others:
        assert loop.trajectory["T"].iloc[-1] == pytest.approx(target, abs=0.05)
        assert best.iae["T"] < loop.iae["T"]
        assert best.ise["T"] < loop.ise["T"]
    # Nothing is faster than full power from the change on, which arrives 3 s later.
    fastest = 20 + 17.5 * (1 - np.exp(-np.maximum(np.arange(115) - 3, 0) / 23))
    assert best.iae["T"] == pytest.approx(np.maximum(target - fastest, 0).sum(), rel=0.03)
