"""The sparse derivatives of a whole problem, put together from those of its stages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lobatto.collocation.problem import Problem


@dataclass(frozen=True, eq=False)
class Assembly:
    """A sparse matrix whose nonzeros, column by column, are ``mixing`` times a list of values."""

    pattern: sparse.csc_matrix
    mixing: sparse.csr_matrix

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Assembly:
        """Value i adds to (``rows[i]``, ``columns[i]``), or nowhere if that is outside the
        shape."""
        kept = np.flatnonzero((rows >= 0) & (rows < shape[0]) & (columns < shape[1]))
        keys, slots = np.unique(columns[kept] * shape[0] + rows[kept], return_inverse=True)
        starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
        pattern = sparse.csc_matrix((np.ones(len(keys)), keys % max(shape[0], 1), starts), shape)
        return Assembly(
            pattern, sparse.csr_matrix((np.ones(len(kept)), (slots, kept)), (len(keys), len(rows)))
        )

    def matrix(self, values: np.ndarray) -> sparse.csc_matrix:
        """The matrix with these values. It is overwritten by the next call."""
        self.pattern.data[:] = self.mixing @ values
        return self.pattern


def jacobian_places(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The row in (G, r) and the column in X of each value of ``jacobian_values``; −1 for none."""
    stage, count = problem.stage, len(problem.mesh)
    rows, columns = [], []
    for part in problem.parts:
        local, places = part.kernel.pattern
        k, values = part.stages[:, None], np.full((len(part.stages), stage.nv + stage.ny), -1)
        of_signals = count * stage.nv + k * stage.ny + local - stage.nv
        rows.append(
            np.hstack([np.where(local < stage.nv, k * stage.nv + local, of_signals), values])
        )
        columns.append(np.hstack([part.unknowns[:, places], values]))
    combinations = problem.combinations.tocoo()
    rows.append(count * (stage.nv + stage.ny) + combinations.row)
    return _flat(rows), _flat([*columns, combinations.col])


def jacobian_values(problem: Problem, derivatives: list[np.ndarray]) -> np.ndarray:
    """The output of each part's ``derivatives``, and then the entries of M."""
    return _flat([*derivatives, problem.combinations.data])


def hessian_places(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column in X of each output of each part's ``curvature``."""
    parts = problem.parts
    rows, columns = ([p.unknowns[:, p.kernel.curvature_pattern[i]] for p in parts] for i in (0, 1))
    return _flat(rows), _flat(columns)


def selection(rows: np.ndarray, columns: int) -> sparse.csr_matrix:
    """The matrix that picks some entries of a vector."""
    return sparse.csr_matrix(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), columns)
    )


def _flat(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])
