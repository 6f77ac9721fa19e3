import pandas as pd
import pytest

import lobatto as lb

LINE = "estimate lag.py step.csv --measured x=0.01 --estimate gain --parameters tau=4"


@pytest.mark.parametrize("estimator", ["mhe", "ekf"])
def test_it_prints_and_writes_the_estimates(lobatto, lag, tmp_path, estimator):
    ran = lobatto(f"{LINE} --estimator {estimator} --csv out.csv --plot out.png")
    rows = {line.split()[0]: line.split() for line in ran.out.splitlines() if line}
    assert float(rows["gain"][1]) == pytest.approx(3, abs=1e-3)
    assert f"after 21 rows; {estimator.upper()}" in ran.out
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["time", "x", "gain", "u", "x.std", "gain.std", "x.measured"]
    assert table["gain.std"].iloc[-1] == pytest.approx(float(rows["gain"][2]), rel=1e-5)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_each_flag_reaches_the_estimator(lobatto, lag):
    found = lobatto(
        f"{LINE} --window 3 --loss l1 --deadband 0.02 --move-cost 50 --departure-cost x=40 --json "
        "--process-noise x=0.01,gain=0.1 --initial x=0.1 --initial-std 0.3 --bounds gain=1:2.9 "
        "--valid x=:2.95 --max-rate x=0.6 --nodes 5 --inputs u=1.01 --signals gain"
    ).json
    estimator = lb.MHE(
        lb.load("lag.py"),
        {"x": 0.01},
        3,
        estimate={"gain": (1, 2.9)},
        parameters={"tau": 4},
        loss=lb.L1(deadband=0.02),
        move_cost=lb.L1(50),
        departure_cost={"x": lb.L1(40)},
        process_noise={"x": 0.01, "gain": 0.1},
        initial={"x": 0.1},
        initial_std=0.3,
        valid={"x": (None, 2.95)},
        max_rate={"x": 0.6},
        method=lb.Collocation(5),
    )
    with pytest.warns(lb.LobattoWarning, match="faster than max_rate"):
        expected = estimator.replay("step.csv", inputs={"u": 1.01})
    assert found["trajectory"] == expected.trajectory[["gain"]].reset_index().to_dict("list")
    assert found["std"]["gain"] == list(expected.std["gain"])
    assert found["warnings"] == list(expected.warnings)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--estimator ukf", "Did you mean 'ekf'"),
        ("--estimator ekf --window 5", "--window is for --estimator mhe"),
        ("--estimator ekf --bounds x=0:1", "an EKF's --bounds does not take"),
        ("--deadband 1", "add --loss l1"),
        ("--measured u", "--measured takes name=sd"),
        ("--process-noise tau=1", "not in estimate"),
        ("--signals gian", "Did you mean 'gain'"),
        ("--csv step.csv", "the command reads that file"),
    ],
)
def test_a_mistake_is_named(lobatto, lag, flags, message):
    ran = lobatto(f"{LINE} {flags}")
    assert ran.status != 0
    assert message in ran.err
