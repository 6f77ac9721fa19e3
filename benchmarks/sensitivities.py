"""The sensitivity matrix of a stiff 27-state plant: integrated, against finite differences.

    python benchmarks/sensitivities.py [--repeats 3]

The plant is nine cooled reactors in series. Both ways use the same integrator, and the differences
run again only from the beginning of the block that they change. The error is the largest in the
matrix, relative to its largest entry, against integration at a far smaller tolerance.

The blocks are all of one length, and the inputs move in each, as an optimiser's do.
In the first table each way has the loosest tolerance at which its
error is 1e-4 for 2 inputs and 16 blocks. In the second, for that case, both have the same.
"""

import timing  # isort: skip

import argparse
import sys
from functools import partial

import numpy as np

import lobatto as lb

BLOCK, ACCURACY, INPUTS = 0.5, 1e-4, ["flow", "coolant", "feed", "inlet"]


def cascade():
    model = lb.Model("cascade")
    flow, coolant, feed, inlet = (model.input(name, 1.0) for name in INPUTS)
    c, t, jacket = (model.variable(name, np.ones(9)) for name in ("c", "t", "jacket"))
    rate = 0.3 * lb.exp(6 - 6 / t) * c
    model.equation(lb.der(c) == flow * ([feed, *c[:-1]] - c) - rate)
    model.equation(lb.der(t) == flow * ([inlet, *t[:-1]] - t) + 0.3 * rate + 0.5 * (jacket - t))
    model.equation(0.01 * lb.der(jacket) == coolant * ([0.95, *jacket[:-1]] - jacket) + t - jacket)
    return model


def matrix(model, inputs, blocks, tolerance, differences):
    times = BLOCK * np.arange(blocks + 1)
    return lb.sensitivity(
        model,
        times,
        inputs={name: 1 + 0.05 * np.sin(times + i) for i, name in enumerate(INPUTS[:inputs])},
        manipulated=INPUTS[:inputs],
        outputs=["c[8]", "t[4]"],
        method=lb.Shooting(tolerance=tolerance, differences=differences),
    ).matrix.to_numpy()


def error(found, exact):
    return abs(found - exact).max() / abs(exact).max()


def loosest(call, exact, differences):
    """The largest power of ten that, as the tolerance, gives the accuracy that is wanted."""
    for tolerance in 10.0 ** -np.arange(3, 14):
        if error(call(tolerance, differences), exact) <= ACCURACY:
            return tolerance
    sys.exit(f"No tolerance gives an error of {ACCURACY:g}.")


def row(call, exact, tolerances, repeats):
    """The two times, their ratio, and the two errors."""
    sides = {each: partial(call, tolerances[each], each) for each in (False, True)}
    ours, theirs = timing.compared(sides, repeats).values()
    times = [timing.duration(each.median) for each in (ours, theirs)]
    return [
        *times,
        theirs.median / ours.median,
        error(ours.answer, exact),
        error(theirs.answer, exact),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    model, repeats, rows = cascade(), parser.parse_args().repeats, []
    headers = ["Integrated", "Differences", "Ratio", "Error, integrated", "Error, differences"]
    call = partial(matrix, model, 2, 16)
    exact = call(1e-11, False)
    chosen = [loosest(call, exact, each) for each in (False, True)]
    by_tolerance = [
        [f"{t:g}", *row(call, exact, [t, t], repeats)] for t in (1e-4, 1e-6, 1e-8, 1e-10)
    ]
    for inputs in (2, 4):
        for blocks in (4, 8, 16, 32, 64):
            call = partial(matrix, model, inputs, blocks)
            rows.append([inputs, blocks, *row(call, call(1e-8, False), chosen, repeats)])
    if (worst := max(max(each[-2:]) for each in rows)) > 30 * ACCURACY:
        sys.exit(f"The matrices differ by {worst:.3g}.")
    timing.print_table(["Inputs", "Blocks", *headers], rows)
    timing.print_table(["Tolerance", *headers], by_tolerance)
    print(f"The tolerances are {chosen[0]:g} and {chosen[1]:g}.", timing.machine())
