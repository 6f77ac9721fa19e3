"""Where a dynamic problem is solved from."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np

from lobatto._errors import SolveError
from lobatto.collocation.mesh import Mesh
from lobatto.collocation.method import Collocation
from lobatto.control.optimal.dynamic import DynamicTask
from lobatto.control.optimal.saddles import off_saddle
from lobatto.simulation.instants import Instants
from lobatto.simulation.integrator import Integrator, Run
from lobatto.simulation.refinement import Solved
from lobatto.solvers.solve import Solver, SolverChoice


class Guesses:
    """Two guesses for the variables at each row.

    The first goes straight from the start to where ``at_end`` puts each state, which suits an
    unstable plant too. The second is a simulation; it comes first where the user has guessed an
    input's course, and above index 1, where a straight line leaves the constraints.
    """

    def __init__(self, task: DynamicTask) -> None:
        self._task, self._dae = task, task.formulation.dae
        self._inputs = task.inputs.copy()
        for control in task.controls:
            bounds = control.settings.bounds(task.timeline.times[0])
            self._inputs[:, self._dae.inputs.index(control.name)] = control.guess.clip(*bounds)

    def solve(
        self, method: Collocation, mesh: Mesh, name: SolverChoice, warnings: list[str]
    ) -> Solved:
        """The solution on one mesh."""
        problem, decisions = self._task.build_with_guess(method, mesh)

        def simulated() -> np.ndarray | None:
            variables = self._simulation
            return None if variables is None else problem.point_through(decisions, variables)

        solver, straight = Solver(problem, name), problem.point_through(decisions, self._straight())
        is_guided = self._dae.index > 1 or any(np.ptp(c.guess) > 0 for c in self._task.controls)
        if is_guided and (first := simulated()) is not None:
            solution = solver.solve(first, other_guess=lambda: straight)
        else:
            solution = solver.solve(straight, other_guess=simulated)
        solved, nq = Solved(solver, solution.point, solution.stats), problem.nq
        found, near = solution.point[:nq], 1e-6 * problem.nominal[:nq]
        is_movable = problem.low[:nq] < problem.high[:nq]
        is_unmoved = (abs(found - decisions) < near) & is_movable
        is_inside = (found > problem.low[:nq] + near) & (found < problem.high[:nq] - near)
        if (is_unmoved & is_inside).any() or is_unmoved[is_movable].all():
            return off_saddle(solved, warnings)
        return solved

    @cached_property
    def _start(self) -> np.ndarray:
        task, dae = self._task, self._dae
        start, inputs = task.variables.value.copy(), self._inputs[:1]
        if dae.nz:
            with suppress(SolveError):  # with other inputs there may be a solution
                start[dae.nx :] = Instants(dae, task.variables, dae.z)(
                    task.timeline.times[:1], start[None], inputs, 0 * inputs, task.parameters[0]
                )[0]
        return start

    def _straight(self) -> np.ndarray:
        task, dae, variables = self._task, self._dae, self._task.variables
        end, times = self._start.copy(), task.timeline.times
        for constraint in task.formulation.at_end:
            residual = ca.substitute(constraint.residual, dae.p, ca.SX(ca.DM(task.parameters[0])))
            held = ca.symvar(residual)
            if len(held) != 1 or held[0].name() not in variables.names:
                continue
            at = variables.names.index(held[0].name())
            line = ca.Function("line", held, [residual, ca.jacobian(residual, held[0])])
            miss, slope = map(float, line(end[at]))
            if slope and ca.is_linear(residual, held[0]) and not 0 <= miss <= constraint.high:
                end[at] -= miss / slope
        table = self._start + np.outer((times - times[0]) / np.ptp(times), end - self._start)
        # Right on a bound, a square root has no derivative.
        margin = np.minimum(1e-3 * variables.nominal, (variables.high - variables.low) / 4)
        table[1:] = np.clip(table[1:], variables.low + margin, variables.high - margin)
        return table

    @cached_property
    def _simulation(self) -> np.ndarray | None:
        task = self._task
        integrator = Integrator(
            self._dae, task.variables, "linear" if task.hold == "linear" else "step"
        )
        path = integrator.path(Run(task.timeline.times, self._inputs, task.parameters, self._start))
        return None if path.stuck else np.vstack([self._start, path.at_ends[path.mesh.at_rows]])
