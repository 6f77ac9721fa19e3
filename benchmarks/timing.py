"""What the benchmarks share: timing, memory, agreement, and Markdown to paste into the manual.

Import this before numpy: it limits the numerical libraries to one thread, for every contender.
"""

import gc
import importlib.metadata
import multiprocessing
import os
import platform
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Timing:
    """The seconds that each call took, and what the last one returned."""

    seconds: tuple[float, ...]
    answer: object

    @property
    def median(self):
        return statistics.median(self.seconds)


def compared(contenders, repeats=5, warm_up=True):
    """A ``Timing`` for each of ``{name: function}``.

    They take turns, so that a change in the machine's load falls on all alike. The call that warms
    up, which pays for imports, is not counted.
    """
    seconds, answers = {name: [] for name in contenders}, {}
    for _ in range(repeats + warm_up):
        for name, function in contenders.items():
            gc.collect()
            started = time.perf_counter()
            answers[name] = function()
            seconds[name].append(time.perf_counter() - started)
    return {name: Timing(tuple(seconds[name][warm_up:]), answers[name]) for name in contenders}


def timed(function, repeats=5, warm_up=True):
    """The ``Timing`` of one function."""
    return compared({"": function}, repeats, warm_up)[""]


def in_child(function, *arguments):
    """What a top-level function returns in a new process, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *arguments).result()


def _with_peak_memory(function, *arguments):
    answer = function(*arguments)
    # On Linux, getrusage's peak includes the parent's at the time of the fork.
    if (peak := _field("/proc/self/status", "VmHWM")) is not None:
        return answer, int(peak.split()[0]) * 1024 / 1e6
    import resource

    return answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS counts bytes


def require_agreement(ours, theirs, tolerance, what):
    """The largest relative difference of two dicts of numbers; exits if over ``tolerance``."""
    differences = {name: abs(ours[name] - value) / abs(value) for name, value in theirs.items()}
    for name, difference in differences.items():
        if not difference <= tolerance:
            sys.exit(f"{what}: the answers differ in {name}, {ours[name]} against {theirs[name]}.")
    return max(differences.values())


def machine(*packages):
    """A sentence on the hardware, and on the versions of Python, CasADi and ``packages``."""
    processor = _field("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("casadi", *packages)]
    software = ", ".join([f"Python {platform.python_version()}", *versions])
    return f"{processor}, {cores} cores, {platform.system()}; {software}."


def _field(path, name):
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), None)


def duration(seconds):
    """Three digits, in the unit that suits."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def print_table(headers, rows):
    """Print a Markdown table; floats get three digits."""
    body = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(headers, *body, strict=True)]
    for row in (headers, ["-" * width for width in widths], *body):
        print("|", " | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)), "|")
    print(flush=True)
