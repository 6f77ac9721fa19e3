import math

import pytest

import lobatto as lb

STEP = "identify step.csv --inputs u --outputs x --initial u=0"


@pytest.mark.usefixtures("lag")
def test_a_lag_is_printed_plotted_and_saved(lobatto, tmp_path):
    ran = lobatto(f"{STEP} --plot lag.png --report lag.html --save lag.json --csv lag.csv")
    assert ran.status == 0, ran.err
    assert "stderr" in ran.out
    found = lb.load_fit(tmp_path / "lag.json").parameters
    assert found == pytest.approx({"K": 3, "tau": 4, "delay": 0, "baseline": 0}, abs=1e-3)
    assert (tmp_path / "lag.csv").read_text().startswith("time,x,u,x.measured")


@pytest.mark.usefixtures("lag")
def test_an_arx_model_as_json_and_as_tables(lobatto):
    line = f"{STEP} --form arx --na 1 --nb 1 --delay 0 --no-offset"
    found = lobatto(f"{line} --json").json
    assert found["a"] == pytest.approx([1, -math.exp(-1 / 4)])
    assert found["gains"]["x"]["u"] == pytest.approx(3)
    ran = lobatto(f"{line} --plot arx.png")
    assert (ran.status, "x(k-1)" in ran.out) == (0, True)


@pytest.mark.usefixtures("lag")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("identify step.csv --inputs u --outputs x", "--initial u=0"),
        ("identify step.csv --inputs u --outputs level", "--columns level="),
        (f"{STEP} --na 2", "add --form arx"),
        (f"{STEP} --form arks", "Did you mean 'arx'"),
        (f"{STEP} --csv step.csv", "reads that file"),
    ],
)
def test_a_mistake_names_the_flag(lobatto, line, message):
    ran = lobatto(line)
    assert ran.status == 1
    assert message in ran.err
