"""The smooth part of a condensed step's objective, ½·xᵀHx + gᵀx, in units that suit it.

Each decision's *stiffness* is what a change of its own size does to the objective. With Δq =
scale·x and the objective divided by the mean stiffness, the diagonal of H is about one, whatever
the user's units. Damping added to it is then Marquardt's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lobatto.collocation.problem import Problem


@dataclass(eq=False)
class Quadratic:
    """H and g; the ``scale`` and ``unit`` that they are in; and whether ℓ1 costs come on top."""

    hessian: np.ndarray
    gradient: np.ndarray
    scale: np.ndarray
    unit: float
    has_corners: bool


class ReducedObjective:
    """The squares and prices of one problem, in terms of its decisions."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # A square of one decision adds only to the diagonal of H, and an estimator has many.
        combined = problem.squares.rows - len(problem.mesh) * problem.stage.ny
        entries = problem.combinations.indptr
        is_single = np.isin(combined, np.flatnonzero(np.diff(entries) == 1))
        is_single &= is_single.sum() > 32
        self._single = np.flatnonzero(is_single)
        self._others = np.flatnonzero(~is_single) if len(self._single) else slice(None)
        self._single_of = problem.combinations.indices[entries[combined[is_single]]]
        self._single_by = problem.combinations.data[entries[combined[is_single]]]

    def at(
        self, jacobian: np.ndarray, sizes: np.ndarray, curvature: np.ndarray | None
    ) -> Quadratic:
        """Given the matrix that takes (Δq, 1) to the signals, and any further curvature in that."""
        problem, nq = self._problem, self._problem.nq
        squares, prices, bands = problem.squares, problem.prices, problem.bands
        errors = jacobian[squares.rows[self._others]]
        errors[:, nq] -= squares.target[self._others]
        errors *= np.sqrt(2 * squares.weight[self._others])[:, None]
        both = errors.T.dot(errors)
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
        has_corners = len(bands.rows) > 0 and bool((steepness := bands.steepness()).any())
        if has_corners:
            stiffness += steepness @ abs(jacobian[bands.rows, :nq]) * sizes
        if curvature is not None:
            both += curvature
            stiffness += abs(curvature.diagonal()[:nq]) * sizes * sizes
        unit = float(stiffness.sum()) / max(nq, 1) or 1.0
        scale = sizes / np.sqrt(stiffness / unit + 1e-10)
        scaled = both[:, :nq] * (scale / unit)
        scaled[:nq] *= scale[:, None]
        return Quadratic(scaled[:nq], scaled[nq], scale, unit, has_corners)
