"""The fast path: sequential convex programming over the stages.

Each iteration linearises the equations and the signals, and keeps the objective as it is, convex in
the signals. For squares that is Gauss-Newton; for ℓ1 costs, successive linear programming. Where
that converges slowly the exact curvature of the equations is added, which makes it Newton's method.
Levenberg-Marquardt damping rises when steps have to be shortened.
"""

from __future__ import annotations

import time

import numpy as np

from lobatto._progress import report
from lobatto.collocation.problem import Problem
from lobatto.solvers.condensed import Condensed
from lobatto.solvers.evaluation import Evaluator
from lobatto.solvers.form import LEAST_DAMPING, Form, SingularError, Step, UnstableError
from lobatto.solvers.outcome import Effort, Outcome
from lobatto.solvers.search import Search, moved
from lobatto.solvers.stagewise import Stagewise

_MOST_ITERATIONS = 100
_MOST_ELASTIC = 6  # steps in a row that cannot meet the limits
_LOCAL = 0.1  # a step this small, and half the smallest before it, needs no search


class FastPath:
    """The fast path for one problem, kept between solves for its arrays and its active set."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.evaluator = Evaluator(problem)
        self._forms: dict[bool, Form] = {}
        self._is_sparse = prefers_sparse(problem)
        self.form_name = ""

    def solve(self, point: np.ndarray, effort: Effort) -> Outcome:
        """See ``Backend``."""
        with np.errstate(all="ignore"):
            run = _Run(self._problem, self.evaluator, point, effort)
            if not self.evaluator.run(point):
                return Outcome(point, 0, "nan", "the first guess cannot be evaluated")
            try:
                try:
                    return run.finish(self._form(self._is_sparse))
                except UnstableError:
                    return run.finish(self._form(True))
            except SingularError:
                return run.failed("the equations are singular")

    def _form(self, is_sparse: bool) -> Form:
        if is_sparse not in self._forms:
            kind = Stagewise if is_sparse else Condensed
            self._forms[is_sparse] = kind(self._problem, self.evaluator)
        self.form_name = self._forms[is_sparse].name
        return self._forms[is_sparse]


def prefers_sparse(problem: Problem) -> bool:
    """Whether the sparse form is expected to be the quicker, by rough times in microseconds."""
    stage, count, nq = problem.stage, len(problem.mesh), problem.nq
    width = stage.dae.nx + len(problem.free) + 1
    if count * ((stage.nv + stage.ny) * (stage.nv + width) + width * nq) > 1e8:
        return True
    rows = len(problem.squares.rows) + len(problem.bands.rows)
    per_stage = 2 + stage.nv**2 * (stage.nv / 3 + width) / 4000 + stage.dae.nx * width * nq / 8000
    condensed = count * per_stage + rows * nq**2 / 8000 + nq**3 / 3000
    entries = len(problem.parts[-1].kernel.pattern[0])
    unknowns = 2 * stage.nv + (nq + len(problem.bands.rows)) / count
    banded = unknowns * (0.3 + (1.5 * stage.nv + width) ** 2 / 4000) + entries / 15
    interior_point = 10 * (unknowns + entries / 2)
    is_local = np.bincount(problem.decision[problem.decision >= 0], minlength=1).max() < count / 2
    return bool(
        condensed > 600 + count * (min(banded, interior_point) if is_local else interior_point)
    )


class _Run:
    """One solve."""

    def __init__(
        self, problem: Problem, evaluator: Evaluator, point: np.ndarray, effort: Effort
    ) -> None:
        self._problem, self._evaluator, self._effort = problem, evaluator, effort
        self._point, self._iterations = point, 0

    def failed(self, detail: str) -> Outcome:
        return Outcome(self._point, self._iterations, "not_converged", detail)

    def finish(self, form: Form) -> Outcome:
        problem, evaluator, effort = self._problem, self._evaluator, self._effort
        search = Search(problem, evaluator)
        damping, weights, elastic = LEAST_DAMPING, None, 0
        last = smallest = np.inf
        while self._iterations < _MOST_ITERATIONS:
            if time.perf_counter() > effort.deadline:
                return Outcome(self._point, self._iterations, "time_limit")
            point, self._iterations = self._point, self._iterations + 1
            report(f"Solving: iteration {self._iterations}")
            step = form.step(point, damping, weights)
            if step is None or (elastic := (elastic + 1) * step.is_elastic) > _MOST_ELASTIC:
                return self.failed("the linearised limits cannot be met")
            size = (abs(step.change) / np.maximum(abs(point), problem.nominal)).max(initial=0.0)
            if not np.isfinite(size):
                raise SingularError
            rate, last = size / last, size
            if not step.is_elastic:
                if (answer := self._answer(step, size, rate, damping)) is not None:
                    return Outcome(answer, self._iterations)
                if damping > LEAST_DAMPING and size <= effort.tolerance:
                    damping = LEAST_DAMPING
                    continue

            is_slow = rate > 0.25 and search.gain < 0.2 and problem.nq > 0
            is_local = (
                size < min(_LOCAL, smallest / 2) and not search.is_on_trust and not step.is_elastic
            )
            smallest = min(smallest, size)
            multipliers = (
                None if is_local and weights is None and rate <= 0.25 else form.multipliers()
            )
            if multipliers is not None and (
                weights is not None or is_slow or (is_local and problem.nq)
            ):
                weights = multipliers[0]
            if is_local and self._reaches(step):
                damping = max(damping / 10, LEAST_DAMPING)
                continue
            self._point, fraction = search.advance(point, step, multipliers or form.multipliers())
            if fraction == 0 and (damping > 1 or problem.nq == 0):
                return self.failed("no step improves on the last point")
            if fraction == 1:
                damping = max(damping / 10, LEAST_DAMPING)
            elif fraction < 1:
                damping = max(damping, 1e-5) * min(100.0, 2 / (fraction or 1e-9))
        return self.failed(f"{_MOST_ITERATIONS} iterations were not enough")

    def _reaches(self, step: Step) -> bool:
        """Take the full step, unless the problem cannot be evaluated there."""
        trial = moved(self._problem, self._point, step.change)
        if self._evaluator.run(trial):
            self._point = trial
            return True
        self._evaluator.run(self._point)
        return False

    def _answer(self, step: Step, size: float, rate: float, damping: float) -> np.ndarray | None:
        """The solution, if this step shows that it has been reached."""
        problem, effort, point = self._problem, self._effort, self._point
        # While steps shrink by `rate`, all those still to come add up to this.
        remaining = size * rate / (1 - rate) if 0 < rate < 0.5 and size < 1e-3 else size
        if damping > 1e3 * LEAST_DAMPING:
            return None
        if effort.one_iteration or remaining <= effort.tolerance:
            return moved(problem, point, step.change)
        if self._iterations == 1 and problem.is_linear:
            trial = moved(problem, point, step.change)
            if self._evaluator.run(trial) and self._is_feasible():
                return trial
            self._evaluator.run(point)
        elif rate >= 0.5:
            # The steps need not shrink where the optimum is not unique, or is lost in rounding.
            objective = problem.objective(self._evaluator.signals)
            gain = objective - problem.objective(step.signals)
            if abs(gain) <= 1e-4 * effort.tolerance * abs(objective) and self._is_feasible():
                return point
        return None

    def _is_feasible(self) -> bool:
        evaluator, problem = self._evaluator, self._problem
        sizes, signals = evaluator.magnitudes()[:, : problem.stage.nv], evaluator.signals
        misses = problem.bands.violations(signals) / (1 + abs(signals[problem.bands.rows]))
        slack = 1e-3 * self._effort.tolerance
        return bool((abs(evaluator.residuals) <= slack * sizes).all() and (misses <= 1e-8).all())
