"""Solving a problem by the solver that a user names, and turning its failure into an error."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from lobatto._names import require_known
from lobatto.collocation.problem import Problem
from lobatto.solvers.diagnosis import diagnose
from lobatto.solvers.evaluation import Evaluator
from lobatto.solvers.fast import FastPath
from lobatto.solvers.ipopt import Ipopt
from lobatto.solvers.outcome import Backend, Effort, Outcome, Solution

_BACKENDS: dict[str, Callable[[Problem], Backend]] = {"fast": FastPath, "ipopt": Ipopt}
_FULL = Effort()


def checked_solver(solver: Any) -> str:
    """A solver's name, or an error that offers the nearest."""
    require_known(solver, ("auto", "ipopt"), "solver")
    return str(solver)


class Solver:
    """Solves one problem, again and again if its numbers change. Backends are built when needed."""

    def __init__(self, problem: Problem, solver: str = "auto") -> None:
        self.problem = problem
        self._order = ("fast", "ipopt") if solver == "auto" else (solver,)
        self._backends: dict[str, Backend] = {}
        self._evaluator: Evaluator | None = None

    def solve(
        self,
        guess: np.ndarray,
        effort: Effort = _FULL,
        other_guess: Callable[[], np.ndarray | None] | None = None,
    ) -> Solution:
        """The solution from ``guess``, or a ``SolveError``.

        If the first solver fails from ``guess``, all are tried from what ``other_guess`` gives.
        """
        started, spent, given_up = time.perf_counter(), 0, ""
        attempts = [(name, guess) for name in self._order]
        while attempts:
            name, point = attempts.pop(0)
            outcome = self.attempt(name, point, effort)
            spent += outcome.iterations
            if outcome.failure is None:
                stats = self._stats(name, spent, time.perf_counter() - started, given_up)
                return Solution(outcome.point, stats)
            if outcome.failure == "time_limit":
                break
            given_up = given_up or outcome.detail
            if other_guess is not None and (second := other_guess()) is not None:
                attempts = [*((each, second) for each in self._order), *attempts]
            other_guess = None
        raise diagnose(self.problem, outcome, point, effort)

    def attempt(self, name: str, guess: np.ndarray, effort: Effort = _FULL) -> Outcome:
        """One backend's try, with no error if it fails."""
        if name not in self._backends:
            self._backends[name] = _BACKENDS[name](self.problem)
        return self._backends[name].solve(guess, effort)

    def evaluated(self, point: np.ndarray) -> Evaluator:
        """An evaluator that has run at ``point``; valid until the next call or solve."""
        if self._evaluator is None:
            fast = self._backends.get("fast")
            self._evaluator = (
                fast.evaluator if isinstance(fast, FastPath) else Evaluator(self.problem)
            )
        self._evaluator.run(point)
        return self._evaluator

    def _stats(self, name: str, iterations: int, seconds: float, given_up: str) -> dict[str, Any]:
        stats = {"solver": name, "iterations": iterations, "solve_time": seconds}
        if isinstance(backend := self._backends[name], FastPath):
            stats["form"] = backend.form_name
        elif name != self._order[0]:
            stats["fallback"] = given_up
        return stats
