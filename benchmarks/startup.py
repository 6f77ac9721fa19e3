"""What is waited for before the first answer: starting up, and compiling.

    python benchmarks/startup.py [--repeats 3]

Each figure is from a new process. A controller is that of the tanks in ``mpc.py``, made with
``compile=True`` and taken through its first step, with an empty cache and then with a full one.
It has 30 moves of each input, however long its horizon.
"""

import timing  # isort: skip

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial

PROGRAMS = {
    "`lobatto --help`": ["-m", "lobatto", "--help"],
    "`import lobatto; lobatto.Model()`": ["-c", "import lobatto; lobatto.Model()"],
    "`import do_mpc`": ["-W", "ignore", "-c", "import do_mpc"],
}


def first_move(intervals, cache):
    import mpc_peers as peers
    import numpy as np
    from mpc_plants import TANKS

    os.environ["LOBATTO_CACHE"], started = cache, time.perf_counter()
    case = replace(TANKS, intervals=intervals)
    mpc = peers.controller(case, TANKS.intervals, method=peers.RADAU, compile=True)
    mpc.step({f"x{i}": value for i, value in enumerate(np.array(TANKS.x0).tolist())})
    if mpc.plan.stats["solver"] != "compiled":
        sys.exit(f"With {intervals} intervals the compiled solver did not answer.")
    return time.perf_counter() - started


def compiling(intervals):
    with tempfile.TemporaryDirectory() as cache:
        return [timing.in_child(first_move, intervals, cache)[0] for _ in ("empty", "full")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    repeats, run = (
        parser.parse_args().repeats,
        partial(subprocess.check_output, stderr=subprocess.STDOUT),
    )
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code
    sides = {name: partial(run, [sys.executable, *line]) for name, line in PROGRAMS.items()}
    rows = [
        [name, timing.duration(t.median)] for name, t in timing.compared(sides, repeats).items()
    ]
    timing.print_table(["Start-up", "Time"], rows)
    rows = []
    for intervals in (30, 300):
        seconds = zip(*(compiling(intervals) for _ in range(repeats)), strict=True)
        rows.append([intervals, *(timing.duration(statistics.median(each)) for each in seconds)])
    timing.print_table(["Intervals", "First move, compiling", "From the cache"], rows)
    print(timing.machine("do-mpc"))
