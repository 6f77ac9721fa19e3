"""A controller's step, in closed loop: Lobatto against do-mpc, CasADi with Fatrop, and GEKKO.

The first step, which is cold, is shown apart from the others.

    python benchmarks/mpc.py [--only tanks|reactor|column|funnel] [--steps 60] [--repeats 3]
"""

import timing  # isort: skip

import argparse
import statistics
import time
from dataclasses import replace
from functools import partial

import mpc_peers as peers
import numpy as np
from mpc_plants import COLUMN, REACTOR, TANKS


def run(case, step, count):
    """The seconds of each step, and the states and inputs after each."""
    x, seconds, states, inputs = np.array(case.x0), [], [], [case.u0]
    for _ in range(count):
        started = time.perf_counter()
        u = step(x)
        seconds.append(time.perf_counter() - started)
        x = case.advance(x, u)
        states.append(x)
        inputs.append(u)
    return seconds, np.array(states), np.array(inputs)


def race(case, contenders, judge, agree, arguments):
    """Print a table of contenders, who take turns. ``agree`` checks each against the first."""
    seconds, scores, paths = {name: [] for name in contenders}, {}, {}
    for _ in range(arguments.repeats):
        for name, build in contenders.items():
            taken, states, inputs = run(case, build(), arguments.steps)
            seconds[name].append(taken)
            scores[name], paths[name] = judge(case, states, inputs), states
    first, rows = next(iter(contenders)), []
    medians = {
        name: statistics.median(np.array(each)[:, 1:].ravel()) for name, each in seconds.items()
    }
    for name, each in seconds.items():
        agree(name, (scores[name], scores[first]), (paths[name], paths[first]))
        cold, slowest = np.median(each, axis=0)[0], np.median(each, axis=0)[1:].max()
        times = map(timing.duration, (medians[name], slowest, cold))
        rows.append([name, *times, medians[first] / medians[name], f"{scores[name]:.6g}"])
    timing.print_table(
        [case.name, "Median step", "Slowest", "First", f"Against {first}", "Cost"], rows
    )


def squared_cost(case, states, inputs):
    return sum(map(case.miss, states)) + case.move_weight * (np.diff(inputs, axis=0) ** 2).sum()


def band_cost(case, states, inputs):
    misses = (np.maximum(abs(states[:, i] - y) - 0.1, 0) for i, (y, _) in case.targets.items())
    return 20 * sum(miss.sum() for miss in misses) + abs(np.diff(inputs, axis=0)).sum()


def same_cost(name, costs, paths):
    timing.require_agreement({"cost": costs[0]}, {"cost": costs[1]}, 1e-3, name)


def same_levels(name, costs, paths):
    """GEKKO draws and weights its funnel a little differently, so the two solve near problems, not
    one. The levels, which move by 2.5 cm, must stay within a tenth of that of each other."""
    if (gap := abs(paths[0] - paths[1])[:, :2].max()) > 0.25:
        raise SystemExit(f"{name}: the levels differ by {gap:.3g} cm.")


def ours(case, **options):
    return peers.stepper(peers.controller(case, method=peers.RADAU, **options))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["tanks", "reactor", "column", "funnel"])
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for case in (TANKS, REACTOR, COLUMN):
        if arguments.only in (None, case.name):
            contenders = {
                "do-mpc": partial(peers.with_do_mpc, case),
                "CasADi, Fatrop": partial(
                    peers.with_fatrop, case, peers.fatrop_solver(case, False)
                ),
                "CasADi, Fatrop, compiled": partial(
                    peers.with_fatrop, case, peers.fatrop_solver(case, True)
                ),
                "Lobatto": partial(ours, case),
                "Lobatto, realtime": partial(ours, case, realtime=True),
                "Lobatto, compiled": partial(ours, case, compile=True),
                "Lobatto, compiled, realtime": partial(ours, case, compile=True, realtime=True),
            }
            race(case, contenders, squared_cost, same_cost, arguments)
    if arguments.only in (None, "funnel"):
        case = replace(
            TANKS, name="tanks, l1 funnel", x0=(12.4916, 12.6595, 2.3743, 2.3530), sample=1.0
        )
        contenders = {
            "GEKKO": partial(peers.with_gekko_funnel, case),
            "Lobatto": lambda: peers.stepper(peers.funnel_controller(case)),
            "Lobatto, compiled": lambda: peers.stepper(peers.funnel_controller(case, compile=True)),
        }
        race(case, contenders, band_cost, same_levels, arguments)
    print(timing.machine("do-mpc", "gekko"))


if __name__ == "__main__":
    main()
