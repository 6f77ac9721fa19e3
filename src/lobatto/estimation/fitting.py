"""Solving a fit: where it starts from, and on which mesh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lobatto._errors import SolveError
from lobatto.collocation.mesh import Mesh
from lobatto.collocation.method import Collocation
from lobatto.collocation.problem import Problem
from lobatto.data.hold import slopes_after
from lobatto.estimation.experiments import Experiment
from lobatto.estimation.fit_task import FitTask
from lobatto.models.values import Vector
from lobatto.simulation.accuracy import discretisation_warning, worst_error
from lobatto.simulation.instants import consistent_start, require_continuous_states
from lobatto.simulation.integrator import Integrator, Run
from lobatto.simulation.refinement import REFINABLE, Solved, first_mesh, reference, refined
from lobatto.solvers.outcome import Effort
from lobatto.solvers.solve import Solver

_ERROR_THAT_MATTERS = 0.01


def solve_fit(
    task: FitTask, method: Collocation | None, solver: str, warnings: list[str]
) -> Solved:
    """The solution by ``method``, with a warning if its error matters; or on a refined mesh."""
    chains, guesses = [each.times for each in task.experiments], _Guesses(task)
    if method is not None:
        solved = guesses.solve(task.build(method, Mesh.over(chains, method.elements)), solver)
        if effect := _effect_of_method(task, solved):
            warnings.append(discretisation_warning(method, task.hold, effect))
        return solved
    try:
        solved = guesses.solve(task.build(REFINABLE, first_mesh(chains)), solver)
    except SolveError:
        # The rows may be too far apart for the model; a simulation finds a mesh that is not.
        if guesses.mesh is None or len(guesses.mesh) <= len(first_mesh(chains)):
            raise
        solved = guesses.solve(task.build(REFINABLE, guesses.mesh), solver)
    return refined(task.build, solved, solver, warnings, Effort())


def slopes_of(experiment: Experiment, hold: str) -> np.ndarray:
    """The inputs' slopes just after each time."""
    inputs = experiment.inputs
    return slopes_after(experiment.times, inputs) if hold == "linear" else np.zeros_like(inputs)


def _effect_of_method(task: FitTask, solved: Solved) -> str | None:
    """What an accurate solution would change, if that matters."""
    accurate = reference((replace(task, hold="step") if task.hold == "apm" else task).build, solved)
    if accurate is None:
        return "the fit has no solution near this one on a finer mesh"
    ours, theirs = (each.point[: len(task.unknowns)] for each in (solved, accurate))
    nominal = np.array([unknown.nominal for unknown in task.unknowns])
    relative = abs(ours - theirs) / np.maximum(abs(theirs), 0.01 * nominal)
    if relative.max(initial=0.0) > _ERROR_THAT_MATTERS:
        i = int(np.argmax(relative))
        return f"{task.unknowns[i].label} would be {theirs[i]:.5g} without it, not {ours[i]:.5g}"
    dae = task.model._dae
    found, wanted = [
        each.problem.variables_at_rows(each.point)[task.rows, : dae.nx]
        for each in (solved, accurate)
    ]
    times, nominal = solved.problem.mesh.times[task.rows], task.starts[0].nominal[: dae.nx]
    return worst_error(dae.states, times, found, wanted, nominal, 2 * _ERROR_THAT_MATTERS)


class _Guesses:
    """Two guesses for the variables at each row.

    The first follows the data where a variable is measured. It needs no simulation, and keeps poor
    starting parameters from leading far from the data. The second is the simulation.
    """

    def __init__(self, task: FitTask) -> None:
        self._task = task
        self._starts = [
            self._start(*each) for each in zip(task.experiments, task.starts, strict=True)
        ]
        self._simulated: np.ndarray | None = None
        self._has_simulated = False
        self.mesh: Mesh | None = None

    def solve(self, problem: Problem, name: str) -> Solved:
        def simulated() -> np.ndarray | None:
            variables = self._simulation()
            return None if variables is None else problem.point_through(self._task.guess, variables)

        solver = Solver(problem, name)
        from_data = problem.point_through(self._task.guess, self._from_data())
        # Above index 1, measured and unmeasured states together are far from the constraints.
        if problem.stage.dae.index > 1 and (first := simulated()) is not None:
            solution = solver.solve(first, other_guess=lambda: from_data)
        else:
            solution = solver.solve(from_data, other_guess=simulated)
        return Solved(solver, solution.point, solution.stats)

    def _start(self, experiment: Experiment, start: Vector) -> np.ndarray:
        task, dae = self._task, self._task.model._dae
        if dae.index == 0:
            return start.value
        inputs, slopes = experiment.inputs, slopes_of(experiment, task.hold)
        require_continuous_states(dae, task.hold, inputs, slopes)
        try:
            return consistent_start(
                dae, start, experiment.times[0], inputs[0], slopes[0], task.parameters.value, []
            )
        except SolveError:
            # Other values of the unknowns may make it consistent, and the solver is to find them.
            if dae.index > 1 and not task.conditions[1]:
                raise
            return start.value

    def _from_data(self) -> np.ndarray:
        task, tables = self._task, []
        for experiment, variables, start in zip(
            task.experiments, task.starts, self._starts, strict=True
        ):
            table = np.tile(start, (len(experiment.times), 1))
            margin = np.minimum(1e-3 * variables.nominal, (variables.high - variables.low) / 4)
            for i, name in enumerate(variables.names):
                if name in experiment.measured and name in task.losses and task.losses[name].weight:
                    values = experiment.measured[name]
                    known = ~np.isnan(values)
                    table[1:, i] = np.interp(
                        experiment.times[1:], experiment.table.time[known], values[known]
                    )
            # Right on a bound, a square root has no derivative.
            table[1:] = np.clip(table[1:], variables.low + margin, variables.high - margin)
            tables.append(table)
        return np.vstack(tables)

    def _simulation(self) -> np.ndarray | None:
        if self._has_simulated:
            return self._simulated
        self._has_simulated, task = True, self._task
        integrator = Integrator(
            task.model._dae, task.starts[0], "linear" if task.hold == "linear" else "step"
        )
        whole = Mesh.over([each.times for each in task.experiments])
        tables, meshes, first = [], [], 0
        for experiment, start in zip(task.experiments, self._starts, strict=True):
            path = integrator.path(
                Run(experiment.times, experiment.inputs, task.parameters.value, start)
            )
            if path.stuck:
                return None
            tables += [start, path.at_ends[path.mesh.at_rows]]
            meshes += [whole[first : first + 1], replace(path.mesh, row=path.mesh.row + first)]
            first += len(experiment.times)
        self._simulated, self.mesh = np.vstack(tables), meshes[0].followed_by(*meshes[1:])
        return self._simulated
