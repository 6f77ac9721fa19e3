"""A problem's residuals, signals and derivatives at a point, in arrays that are reused."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from lobatto.collocation.kernel import Batch
from lobatto.collocation.problem import Problem


class Evaluator:
    """After ``run``: G in ``residuals``, r in ``signals``, and each part's ``derivatives``."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        stage, count = problem.stage, len(problem.mesh)
        self._batches = [Batch(p.kernel.derivatives, len(p.stages)) for p in problem.parts]
        self.derivatives = [batch.output for batch in self._batches]
        self._store = np.zeros(len(problem.low) + problem.arguments.size)
        self._point, constants = np.split(self._store, [len(problem.low)])
        self._arguments = constants.reshape(problem.arguments.shape)
        self.rows = np.zeros((count, stage.nv + stage.ny))
        self.residuals = self.rows[:, : stage.nv]
        self._values = [
            output[:, output.shape[1] - self.rows.shape[1] :] for output in self.derivatives
        ]
        self._signals: np.ndarray | None = None

    def run(self, point: np.ndarray) -> bool:
        """Evaluate at ``point``; says whether everything, derivatives included, is finite."""
        self._point[:] = point
        self._arguments[:] = self.problem.arguments
        self._signals, total = None, 0.0
        for part, batch, values in zip(
            self.problem.parts, self._batches, self._values, strict=True
        ):
            self._store.take(part.gather, out=batch.inputs[0], mode="clip")
            batch.run()
            self.rows[part.stages] = values
            total += batch.output.sum()
        return math.isfinite(total)

    @property
    def signals(self) -> np.ndarray:
        """r."""
        if self._signals is None:
            problem = self.problem
            combined = problem.combinations @ self._point[: problem.combinations.shape[1]]
            self._signals = np.concatenate([self.rows[:, problem.stage.nv :].ravel(), combined])
        return self._signals

    def magnitudes(self) -> np.ndarray:
        """The size of the terms of each row of (G, Y): Σ |∂row/∂X|·|X|, with X at least nominal."""
        sizes = np.zeros(len(self._store))
        np.maximum(abs(self._point), self.problem.nominal, out=sizes[: len(self._point)])
        result = np.zeros_like(self.rows)
        for part, output in zip(self.problem.parts, self.derivatives, strict=True):
            rows, columns = part.kernel.pattern
            terms = abs(output[:, : len(rows)]) * sizes[part.unknowns][:, columns]
            places = part.stages[:, None] * result.shape[1] + rows
            result += np.bincount(places.ravel(), terms.ravel(), result.size).reshape(result.shape)
        return np.maximum(result, 1e-300)

    def curvature(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each part, the nonzeros of the Hessians of ``weights``·(G, Y), stage by stage."""
        for part, batch, last in zip(self.problem.parts, self._second, self._batches, strict=True):
            batch.inputs[0][:] = last.inputs[0]
            batch.inputs[1][:] = weights[part.stages]
            batch.run()
        return [batch.output for batch in self._second]

    @cached_property
    def _second(self) -> list[Batch]:
        return [Batch(part.kernel.curvature, len(part.stages)) for part in self.problem.parts]
