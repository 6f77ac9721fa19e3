"""A step with the stage unknowns eliminated, which leaves a small dense problem in the decisions.

H is that of Gauss-Newton, with the curvature of the equations added on request. Bounds on v are
left out until a step crosses them: there are many, and few ever matter.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from lobatto.collocation.problem import Problem
from lobatto.solvers.active_set import ActiveSet
from lobatto.solvers.convexity import convexified
from lobatto.solvers.elimination import Elimination
from lobatto.solvers.evaluation import Evaluator
from lobatto.solvers.form import ELASTIC, LEAST_DAMPING, Step, solve_general
from lobatto.solvers.qp import SLACK, Qp, QpSolution, pieces_at
from lobatto.solvers.qp_libraries import by_daqp

_FAR = 1e12  # an edge this far from a row's value, in its own size, is as good as none
_ONE = np.ones(1)


class Condensed:
    """The condensed form of one problem. It remembers the pieces of its last step."""

    name = "condensed"

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator = problem, evaluator
        self._elimination = Elimination(problem, evaluator)
        self._active_set = ActiveSet()
        # The decisions that were at a bound in the last step, and the rows that were at an edge.
        self._is_fixed, self._edges = np.zeros(problem.nq, bool), np.zeros((0, problem.nq))
        self._watched = np.zeros(0, dtype=int)  # the entries of v whose bounds are in the problem
        self._pieces: np.ndarray | None = None  # of the bands, and then of those bounds
        # A square of one decision adds only to the diagonal of H, and most squares may be such.
        combined = problem.squares.rows - len(problem.mesh) * problem.stage.ny
        entries = problem.combinations.indptr
        is_single = np.isin(combined, np.flatnonzero(np.diff(entries) == 1))
        self._single, self._dense = np.flatnonzero(is_single), np.flatnonzero(~is_single)
        self._single_of = problem.combinations.indices[entries[combined[is_single]]]
        self._single_by = problem.combinations.data[entries[combined[is_single]]]

    def step(self, point: np.ndarray, damping: float, weights: np.ndarray | None) -> Step | None:
        """See ``Form``."""
        problem, nq = self._problem, self._problem.nq
        jacobian = self._elimination.run(point[:nq])
        sizes = np.maximum(abs(point), problem.nominal)
        room_low, room_high = problem.low - point, problem.high - point
        hessian, gradient = self._objective(jacobian, sizes[:nq], damping, weights, point)
        self._drop_inactive()
        is_elastic = False
        while True:
            solution = self._solve(hessian, gradient, jacobian, room_low, room_high, is_elastic)
            if solution is None:
                if is_elastic:
                    return None
                is_elastic = True
                continue
            ends = np.concatenate([solution.x * self._scale, _ONE])
            change = np.concatenate([ends[:nq], self._elimination.expand(ends).ravel()])
            crossed = np.maximum(room_low - change, change - room_high)[nq:] > SLACK * sizes[nq:]
            crossed[self._watched] = False
            if not crossed.any():
                break
            if nq == 0:
                is_elastic = True
                break
            added = np.flatnonzero(crossed)
            self._watched = np.concatenate([self._watched, added])
            self._pieces = np.concatenate([solution.rows, np.zeros(len(added), dtype=np.int8)])
        self._solution, self._pieces, self._signals = solution, solution.rows, jacobian @ ends
        return Step(change, self._signals, is_elastic)

    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """See ``Form``."""
        problem = self._problem
        of_rows = self._solution.y * self._unit / self._norms
        of_bands, of_bounds = np.split(of_rows, [len(problem.bands.rows)])
        slopes = problem.slopes(self._signals, of_bands)
        return self._elimination.adjoint(slopes, self._watched, of_bounds), of_bands

    def _objective(
        self,
        jacobian: np.ndarray,
        sizes: np.ndarray,
        damping: float,
        weights: np.ndarray | None,
        point: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """H and g, in variables and units that make the diagonal of H about one."""
        problem, nq = self._problem, self._problem.nq
        squares, prices, bands = problem.squares, problem.prices, problem.bands
        errors = jacobian[squares.rows[self._dense]]
        errors[:, nq] -= squares.target[self._dense]
        both = errors.T @ (errors * (2 * squares.weight[self._dense])[:, None])
        if len(single := self._single):
            pull = 2 * squares.weight[single] * self._single_by
            misses = jacobian[squares.rows[single], nq] - squares.target[single]
            both.ravel()[:: nq + 2] += np.bincount(self._single_of, pull * self._single_by, nq + 1)
            both[nq] += np.bincount(self._single_of, pull * misses, nq + 1)
        stiffness = both.diagonal()[:nq] * sizes * sizes
        if len(prices.rows):
            priced = jacobian[prices.rows]
            both[nq] += prices.price @ priced
            stiffness += abs(prices.price) @ abs(priced[:, :nq]) * sizes
        self._is_soft = len(bands.rows) > 0 and bool((steepness := bands.steepness()).any())
        if self._is_soft:
            stiffness += steepness @ abs(jacobian[bands.rows, :nq]) * sizes
        self._unit = float(stiffness.sum()) / max(nq, 1) or 1.0
        self._scale = scale = sizes / np.sqrt(stiffness / self._unit + 1e-10)
        if weights is not None:
            both += self._elimination.curvature(weights)
        hessian = both[:nq, :nq] * (scale[:, None] * (scale / self._unit))
        if weights is not None:
            hessian = convexified(hessian, self._edges * scale, self._is_fixed)
        hessian.ravel()[:: nq + 1] += damping
        return hessian, both[nq, :nq] * (scale / self._unit)

    def _drop_inactive(self) -> None:
        if len(self._watched) and self._pieces is not None:
            of_bands, of_bounds = np.split(self._pieces, [len(self._problem.bands.rows)])
            self._watched = self._watched[of_bounds != 0]
            self._pieces = np.concatenate([of_bands, of_bounds[of_bounds != 0]])

    def _solve(
        self,
        hessian: np.ndarray,
        gradient: np.ndarray,
        jacobian: np.ndarray,
        room_low: np.ndarray,
        room_high: np.ndarray,
        is_elastic: bool,
    ) -> QpSolution | None:
        bands, nq, scale = self._problem.bands, self._problem.nq, self._scale
        is_free = len(bands.rows) + len(self._watched) == 0 and nq and not self._is_fixed.any()
        if is_free and (solution := self._unconstrained(hessian, gradient, room_low, room_high)):
            return solution
        rows, columns = jacobian[bands.rows], [bands.low, bands.high, bands.below, bands.above]
        if len(watched := self._watched):
            rows = np.vstack([rows, self._elimination.of_unknowns(watched)])
            hard = np.full(len(watched), np.inf)
            more = [room_low[nq + watched], room_high[nq + watched], hard, hard]
            columns = [np.concatenate(pair) for pair in zip(columns, more, strict=True)]
        matrix, values = rows[:, :nq] * scale, rows[:, nq]
        low, high = columns[0] - values, columns[1] - values
        # A row that no decision moves takes its size from its value and its miss.
        unmoved = 1e-4 * (abs(values) + np.maximum(np.maximum(low, -high), 0.0)) + 1e-100
        self._norms = norms = abs(matrix).sum(axis=1) + unmoved
        low, high = (
            np.where(low > -_FAR * norms, low / norms, -np.inf),
            np.where(high < _FAR * norms, high / norms, np.inf),
        )
        below, above = columns[2] * (norms / self._unit), columns[3] * (norms / self._unit)
        if is_elastic:
            below, above = np.minimum(below, ELASTIC), np.minimum(above, ELASTIC)
        x_low, x_high = room_low[:nq] / scale, room_high[:nq] / scale
        qp = Qp(hessian, gradient, x_low, x_high, matrix / norms[:, None], low, high, below, above)
        solution = self._solve_scaled(qp, self._is_soft or is_elastic)
        if solution is not None:
            self._edges = rows[abs(solution.rows) == 1, :nq]
            self._is_fixed = solution.bounds != 0
        return solution

    def _unconstrained(
        self, hessian: np.ndarray, gradient: np.ndarray, room_low: np.ndarray, room_high: np.ndarray
    ) -> QpSolution | None:
        """The step if no bound stops it: one Cholesky factor, in a third of DAQP's time."""
        nq, none = len(gradient), np.zeros(0)
        factor, x, failed = lapack.dposv(hessian.T, -gradient, lower=True)
        x += lapack.dpotrs(factor, LEAST_DAMPING * x, lower=True)[0]  # undoes the least damping
        change = x * self._scale
        if failed or not ((room_low[:nq] <= change) & (change <= room_high[:nq])).all():
            return None
        self._norms, self._edges = none, np.zeros((0, nq))
        return QpSolution(x, none, 0 * x, None, np.zeros(0, np.int8), np.zeros(nq, np.int8))

    def _solve_scaled(self, qp: Qp, is_soft: bool) -> QpSolution | None:
        if len(qp.g) == 0:
            return _without_freedom(qp)
        bounds = np.subtract(qp.x_high <= SLACK, qp.x_low >= -SLACK, dtype=np.int8)
        if is_soft:
            # A guess that was shifted along the horizon shows its own pieces; the last are a row off.
            here = pieces_at(np.zeros(len(qp.low)), qp.low, qp.high, 1e-7)
            if (solution := self._active_set.solve(qp, here, bounds)) is not None:
                return solution
            return solve_general(qp, self._active_set, self._pieces, bounds)
        rows = np.zeros(len(qp.low), dtype=np.int8) if self._pieces is None else self._pieces
        return by_daqp(qp, rows, bounds) or solve_general(qp, self._active_set, None, bounds)


def _without_freedom(qp: Qp) -> QpSolution | None:
    rows = pieces_at(np.zeros(len(qp.low)), qp.low, qp.high, SLACK)
    y = np.where(rows > 1, qp.above, np.where(rows < -1, -qp.below, 0.0))
    none = np.zeros(0)
    return QpSolution(none, y, none, None, rows, none) if np.isfinite(y).all() else None
