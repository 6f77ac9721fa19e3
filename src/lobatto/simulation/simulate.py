"""Simulation."""

from __future__ import annotations

import time as clock
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lobatto._errors import SolveError
from lobatto._results import Result, announced
from lobatto.collocation.mesh import Mesh
from lobatto.collocation.method import Collocation, chosen_method
from lobatto.collocation.transcription import Transcription
from lobatto.data.hold import Hold, checked_hold
from lobatto.data.inputs import driven_by_table, input_series, input_table
from lobatto.data.series import merged_times, rising_times
from lobatto.models.model import Model, require_model
from lobatto.models.switches import switch_times
from lobatto.models.values import Vector, parameter_values, variable_values
from lobatto.simulation.accuracy import discretisation_warning, worst_error
from lobatto.simulation.instants import consistent_start, require_continuous_states, trajectory
from lobatto.simulation.integrator import Integrator, Run
from lobatto.simulation.march import ACCURATE
from lobatto.solvers.solve import Solver, SolverChoice, checked_solver

_ERROR_THAT_MATTERS = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """The result of ``simulate``."""


def simulate(
    model: Model,
    time: ArrayLike,
    *,
    inputs: Any = None,
    initial: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    hold: Hold = "step",
    method: Collocation | None = None,
    solver: SolverChoice = "auto",
) -> Simulation:
    """Every signal of the model at the given times.

    Args:
        time: Rising times; the first is the start.
        inputs: By name: a number, a value for each time, a ``{time: value}`` dict, a pandas Series,
            or a function that is sampled at ``time``. Or a table (a path or a DataFrame) with its
            own times. An input that is not given keeps the model's value.
        initial: Initial states, and guesses for algebraic variables, in place of the model's.
        parameters: Values in place of the model's.
        hold: What inputs do between their times: ``"step"``, ``"linear"`` or ``"apm"``.
        method: Used as given, with a warning if its error matters. Without one the mesh is refined
            until the result is accurate to 1e-6.
        solver: ``"auto"``, or another solver to find the same result.
    """
    started, warnings = clock.perf_counter(), list[str]()
    model = driven_by_table(require_model(model, inputs), inputs)
    dae, hold, solver = model._dae, checked_hold(hold), checked_solver(solver)
    method, asked = chosen_method(method, hold), rising_times(time)
    values, variables = parameter_values(model, parameters), variable_values(model, initial)
    series = input_series(model, inputs, asked, warnings)
    breaks = [each.times for each in series.values()]
    if method is None:
        breaks.append(switch_times(dae, values.value))
    times, rows = merged_times(asked, breaks)
    run = Run(
        times, input_table(model, series, times, hold, warnings), values.value, variables.value
    )

    integrator = Integrator(dae, variables, hold, method)
    slopes = integrator.slopes(run)
    require_continuous_states(dae, hold, run.inputs, slopes)
    start = consistent_start(
        dae, variables, times[0], run.inputs[0], slopes[0], values.value, warnings
    )
    run = replace(run, start=start)
    path = integrator.path(run)
    stats: dict[str, Any] = {"solver": "fast", "elements": len(path.mesh), "hold": hold}
    accurate = None
    if method is not None:
        reference = Integrator(dae, variables, "linear" if hold == "linear" else "step")
        try:
            accurate = reference.variables(run)
        except SolveError as error:
            if path.stuck:
                raise
            warnings.append(
                discretisation_warning(method, hold, f"an accurate simulation fails ({error})")
            )
    if accurate is not None and path.stuck and method is not None:
        mesh = Mesh.over([times], method.elements)
        found = _solve_whole(
            integrator, variables, run, method, mesh, hold, accurate, solver, stats
        )
    else:
        found = integrator.variables(run, path)
        if solver != "auto":
            mesh = Mesh.over([times])[:1].followed_by(path.mesh)
            found = _solve_whole(
                integrator, variables, run, method or ACCURATE, mesh, hold, found, solver, stats
            )
    computed = integrator.computed(run, found)
    if accurate is not None and method is not None:
        nx = dae.nx
        compared = [each[rows, :nx] for each in (found, accurate)]
        if effect := worst_error(
            dae.states, asked, *compared, variables.nominal[:nx], _ERROR_THAT_MATTERS
        ):
            warnings.append(discretisation_warning(method, hold, effect))
    table = trajectory(dae, asked, found[rows], computed[rows], run.inputs[rows])
    stats.update(method=method or ACCURATE, time=clock.perf_counter() - started)
    return Simulation(model.copy(values.as_dict()), table, 0.0, announced(warnings), stats)


def _solve_whole(
    integrator: Integrator,
    variables: Vector,
    run: Run,
    method: Collocation,
    mesh: Mesh,
    hold: str,
    guess: np.ndarray,
    solver: SolverChoice,
    stats: dict[str, Any],
) -> np.ndarray:
    """(x, z) at each row, from all the elements as one problem."""
    start = variables.at(run.start)
    task = Transcription(integrator.dae, method, mesh, hold, start, run.parameters, run.inputs)
    problem, none = task.build()
    solution = Solver(problem, solver).solve(problem.point_through(none, guess))
    stats.update(solution.stats, elements=len(mesh) - 1)
    return problem.variables_at_rows(solution.point)
