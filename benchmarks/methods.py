"""One controller by each method: the time of a step, and what the closed loop costs.

    python benchmarks/methods.py [--steps 30]

The plants are those of ``mpc.py``. The cost is relative to that under accurate collocation.
"""

import timing  # isort: skip

import argparse
import statistics
import warnings

import mpc_peers as peers
from mpc import run, squared_cost
from mpc_plants import COLUMN, REACTOR, TANKS

import lobatto as lb

METHODS = {
    '`Collocation(5, "radau")`': lb.Collocation(5, "radau"),
    "`Collocation()`": lb.Collocation(),
    "`Linearized()`": lb.Linearized(),
    "`Linearized(along_horizon=True)`": lb.Linearized(along_horizon=True),
    '`Shooting("rk4")`': lb.Shooting("rk4"),
    "`Shooting()`": lb.Shooting(),
    "`Shooting(single=True)`": lb.Shooting(single=True),
}


def measured(case, method, steps):
    """The median step and the cost; None if the method cannot control the plant."""
    mpc, names = peers.controller(case, method=method, time_limit=20), case.model()._dae.states
    try:
        seconds, *path = run(
            case, lambda x: [*mpc.step(dict(zip(names, x, strict=True))).values()], steps
        )
    except lb.SolveError:
        return None
    return statistics.median(seconds[1:]), squared_cost(case, *path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=30)
    steps, cases, columns = parser.parse_args().steps, (TANKS, REACTOR, COLUMN), []
    warnings.simplefilter(
        "ignore", lb.LobattoWarning
    )  # the table shows the errors that they tell of
    for case in cases:
        found = [measured(case, method, steps) for method in METHODS.values()]
        columns.append([timing.duration(each[0]) if each else "fails" for each in found])
        columns.append(
            [f"{100 * (each[1] / found[0][1] - 1):+.2f} %" if each else "" for each in found]
        )
    headers = [text for case in cases for text in (f"Step, {case.name}", "Cost")]
    timing.print_table(["Method", *headers], list(zip(METHODS, *columns, strict=True)))
    print(timing.machine())
