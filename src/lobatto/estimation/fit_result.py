"""What a fit found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lobatto._results import Result, announced
from lobatto.collocation.method import Collocation
from lobatto.estimation.fit_task import FitTask
from lobatto.estimation.fitting import slopes_of
from lobatto.simulation.instants import Instants, trajectory
from lobatto.simulation.refinement import Solved


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The result of ``fit``. Its ``model`` has the fitted values, and the initial states used.

    With several experiments, tables are indexed by experiment (from 0) and time, an estimated
    initial state is named ``name@experiment``, and the model starts as the first experiment does.

    Attributes:
        parameters: The estimates, by name.
        start: The values from which they were sought.
        at_bound: The names of the estimates that ended at a bound.
        rmse: The root-mean-square error of each fitted signal.
        measurements: The data of each fitted signal, with NaN for a gap.
    """

    parameters: dict[str, float]
    start: dict[str, float]
    at_bound: tuple[str, ...]
    rmse: dict[str, float]
    measurements: pd.DataFrame

    def _summary(self) -> str:
        estimates = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
        return f"{estimates}; objective {self.objective:.6g}"


def fit_result(task: FitTask, solved: Solved, warnings: list[str]) -> Fit:
    """The result of a solved task."""
    problem, dae = solved.problem, task.model._dae
    decisions = solved.point[: problem.nq]
    parameters, starts = task.values(decisions)
    times, variables = (
        problem.mesh.times[task.rows],
        problem.variables_at_rows(solved.point)[task.rows],
    )
    inputs = np.vstack([each.inputs[each.rows] for each in task.experiments])
    slopes = np.vstack([slopes_of(each, task.hold)[each.rows] for each in task.experiments])
    computed = Instants(dae, starts[0])(times, variables, inputs, slopes, parameters.value)
    table = trajectory(dae, times, variables, computed, inputs)
    if len(task.experiments) > 1:
        which = np.repeat(np.arange(len(starts)), [len(each.rows) for each in task.experiments])
        table.index = pd.MultiIndex.from_arrays([which, times], names=["experiment", "time"])

    labels = [unknown.label for unknown in task.unknowns]
    room = np.minimum(solved.point - problem.low, problem.high - solved.point) / problem.nominal
    at_bound = tuple(label for label, gap in zip(labels, room, strict=False) if gap <= 1e-6)
    errors = {name: table[name].to_numpy() - values for name, values in task.measured.items()}
    initial = dict(zip(dae.states, starts[0].value.tolist(), strict=False))
    bounds = {each.name: (each.low, each.high) for each in task.unknowns}
    method = Collocation(problem.stage.nodes, problem.stage.scheme)  # type: ignore[arg-type]
    elements = len(problem.mesh) - len(starts)
    return Fit(
        model=task.model._widened(bounds).copy(parameters.as_dict() | initial),
        trajectory=table,
        objective=problem.objective(solved.solver.evaluated(solved.point).signals),
        warnings=announced(warnings),
        stats=solved.stats | {"method": method, "elements": elements, "hold": task.hold},
        parameters=dict(zip(labels, decisions.tolist(), strict=True)),
        start=dict(zip(labels, task.guess.tolist(), strict=True)),
        at_bound=at_bound,
        rmse={name: float(np.sqrt(np.nanmean(error**2))) for name, error in errors.items()},
        measurements=pd.DataFrame(task.measured, table.index),
        _solved=(problem, solved.point),
    )
