import json
import math
import shlex
from dataclasses import dataclass

import pytest

from lobatto.cli import main


@dataclass(frozen=True)
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture
def lobatto(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder. Further arguments are not split."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*shlex.split(line), *map(str, more)])
        return Ran(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def lag(tmp_path):
    """lag.py, the model tau·ẋ = gain·u − x; and step.csv, its exact answer to u = 1 with a gain of
    3 and a tau of 4."""
    (tmp_path / "lag.py").write_text(
        "import lobatto as lb\n"
        "model = lb.Model('lag')\n"
        "gain, tau = model.parameter('gain', 2), model.parameter('tau', 5, bounds=(0.1, None))\n"
        "u, x = model.input('u', 0), model.variable('x', 0, unit='m³')\n"
        "model.equation(tau * lb.der(x) == gain * u - x)\n"
        "print('the model file says hello')\n",
        encoding="utf-8",
    )
    rows = "".join(f"{t},1,{3 * (1 - math.exp(-t / 4))!r}\n" for t in range(21))
    (tmp_path / "step.csv").write_text("time,u,x\n" + rows)
