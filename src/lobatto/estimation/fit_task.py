"""A fit as unknowns and losses over the transcription:

    minimise  Σ loss(y(tᵢ) − measured(tᵢ)) + Σ prior(y(tᵢ) − expected(tᵢ)) + Σ prior(p − p̄)

over the estimated parameters and initial states, with one chain of stages for each experiment.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from lobatto._checks import interval, number, require_within
from lobatto._errors import ModelError
from lobatto._names import listing
from lobatto.collocation.losses import L1, Loss, Squared
from lobatto.collocation.mesh import Mesh
from lobatto.collocation.method import Collocation
from lobatto.collocation.problem import Problem
from lobatto.collocation.stage import Watched
from lobatto.collocation.transcription import Transcription
from lobatto.data.series import as_series
from lobatto.estimation.experiments import Experiment
from lobatto.estimation.priors import Prior
from lobatto.models.expressions import column
from lobatto.models.instant import conditions_on
from lobatto.models.model import Model
from lobatto.models.values import Vector


@dataclass(frozen=True)
class Unknown:
    """An estimated parameter, or the initial value of a state in one ``experiment``."""

    label: str
    name: str
    experiment: int | None
    guess: float
    low: float
    high: float
    nominal: float


def unknowns_of(
    model: Model, estimate: Any, parameters: Vector, starts: list[Vector]
) -> list[Unknown]:
    """What a user's ``estimate`` names, in its order."""
    dae = model._dae
    allowed = (*dae.parameters, *dae.states)
    bounds = {}
    if isinstance(estimate, Mapping):
        bounds = {
            each: pair
            for name, pair in estimate.items()
            for each in model._names(name, allowed, "estimate")
        }
    unknowns = []
    for name in model._names(estimate, allowed, "estimate"):
        sources: list[tuple[int | None, Vector]] = (
            [(None, parameters)] if name in dae.parameters else [*enumerate(starts)]
        )
        for experiment, source in sources:
            at = source.names.index(name)
            low, high = source.low[at], source.high[at]
            if bounds.get(name) is not None:
                low, high = interval(bounds[name], f"The bounds of {name!r} in estimate")
            label = name if experiment is None or len(starts) == 1 else f"{name}@{experiment}"
            require_within(source.value[at], low, high, f"The start of {label!r}")
            unknowns.append(
                Unknown(label, name, experiment, source.value[at], low, high, source.nominal[at])
            )
    return unknowns


def losses_of(
    model: Model, loss: Any, experiments: list[Experiment], warnings: list[str]
) -> dict[str, Loss]:
    """The loss of each signal that is fitted."""
    measurable = (*model._dae.variables, *model._dae.outputs)
    measured = [name for name in measurable if any(name in each.measured for each in experiments)]
    if not isinstance(loss, Mapping):
        losses = dict.fromkeys(measured, Squared() if loss is None else loss)
    else:
        losses = model._expand(loss, measurable, "loss")
        if missing := [name for name in losses if name not in measured]:
            experiments[0].table.require(missing, "it is given a loss")
        losses = {name: losses[name] for name in measured if name in losses}
        if unused := [name for name in measured if name not in losses]:
            warnings.append(
                f"{listing(unused)} has data but no loss, so it is not fitted. "
                "A loss of weight 0 says that this is meant."
            )
    for each in losses.values():
        if not isinstance(each, (Squared, L1)):
            raise ModelError(f"A loss is lb.Squared(...) or lb.L1(...), not {each!r:.60}.")
    if not any(each.weight for each in losses.values()):
        raise ModelError("Nothing is measured: no signal with data has a loss with a weight.")
    return losses


@dataclass(frozen=True, eq=False)
class FitTask:
    """Everything that defines a fit but its discretisation. Decision i is ``unknowns[i]``."""

    model: Model
    experiments: list[Experiment]
    parameters: Vector
    starts: list[Vector]
    unknowns: list[Unknown]
    losses: dict[str, Loss]
    priors: list[Prior]
    hold: str

    @property
    def guess(self) -> np.ndarray:
        """The decisions' starting values."""
        return np.array([unknown.guess for unknown in self.unknowns], dtype=float)

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows of the mesh that are the data's own, one experiment after the other."""
        firsts = np.cumsum([0, *(len(each.times) for each in self.experiments)])
        return np.concatenate(
            [first + each.rows for first, each in zip(firsts, self.experiments, strict=False)]
        )

    @cached_property
    def measured(self) -> dict[str, np.ndarray]:
        """Each fitted signal at ``rows``, with NaN for a gap."""
        return {
            name: np.concatenate(
                [e.measured.get(name, np.full(len(e.rows), np.nan)) for e in self.experiments]
            )
            for name in self.losses
        }

    @cached_property
    def conditions(self) -> tuple[ca.SX, list[str]]:
        """Above index 1: the constraints on the start that the unknowns must keep, with labels."""
        dae = self.model._dae
        return conditions_on(dae, dae.expressions(dict.fromkeys(u.name for u in self.unknowns)))

    def values(self, decisions: np.ndarray) -> tuple[Vector, list[Vector]]:
        """The parameters, and each experiment's start, with the decisions put in."""
        parameters, starts = (
            self.parameters.at(self.parameters.value.copy()),
            [s.at(s.value.copy()) for s in self.starts],
        )
        for unknown, value in zip(self.unknowns, decisions, strict=True):
            target = parameters if unknown.experiment is None else starts[unknown.experiment]
            target.value[target.names.index(unknown.name)] = value
        return parameters, starts

    def build(self, method: Collocation, mesh: Mesh) -> Problem:
        """The problem on a mesh. Its first signals at each row are the fitted ones, in order."""
        dae = self.model._dae
        expected = self._expected
        names = list(
            dict.fromkeys(
                [*self.losses, *(name for name, *_ in expected if name not in dae.parameters)]
            )
        )
        conditions, labels = self.conditions
        inputs = np.vstack([each.inputs for each in self.experiments])
        watched = Watched(column([dae.expressions(names), conditions]))
        task = Transcription(
            dae, method, mesh, self.hold, self.starts[0], self.parameters.value, inputs, watched
        )
        firsts = np.flatnonzero(mesh.is_start)
        task.arguments[firsts, task.stage.w] = [start.value[: dae.nx] for start in self.starts]
        for unknown in self.unknowns:
            decision = task.decide(
                unknown.label, unknown.guess, unknown.low, unknown.high, unknown.nominal
            )
            if unknown.experiment is None:
                task.free_parameter(unknown.name, decision)
            else:
                task.free_state(unknown.name, firsts[[unknown.experiment]], decision)
        for i, label in enumerate(labels):
            rows = mesh.row[firsts]
            task.limit(
                task.at_rows(len(names) + i)[rows],
                0.0,
                0.0,
                f"{label}, at the start,",
                mesh.times[rows],
            )
        for i, (name, loss) in enumerate(self.losses.items()):
            known = ~np.isnan(self.measured[name])
            if loss.weight:
                task.penalise(task.at_rows(i)[self.rows[known]], self.measured[name][known], loss)
        decisions = [unknown.label for unknown in self.unknowns]
        for name, values, loss in expected:
            known = ~np.isnan(values)
            rows = (
                task.combine([decisions.index(name)])
                if name in dae.parameters
                else task.at_rows(names.index(name))[self.rows]
            )
            task.penalise(rows[known], values[known], loss)
        return task.build()[0]

    @cached_property
    def _expected(self) -> list[tuple[str, np.ndarray, Loss]]:
        """Each prior's signal or parameter, what it expects, and its loss."""
        dae, found = self.model._dae, []
        estimated = [unknown.name for unknown in self.unknowns if unknown.experiment is None]
        is_l1 = all(isinstance(loss, L1) for loss in self.losses.values() if loss.weight)
        for prior in self.priors:
            for name, given in self.model._expand(
                prior.values, (*dae.variables, *dae.outputs, *dae.parameters), "prior"
            ).items():
                what = f"the prior of {name!r}"
                if name in dae.parameters:
                    if name not in estimated:
                        raise ModelError(
                            f"The parameter {name!r} has a prior, but is not in estimate."
                        )
                    values = np.array([number(given, f"The prior of {name!r}")])
                else:
                    times = [each.table.time for each in self.experiments]
                    values = np.concatenate(
                        [as_series(given, t, what, gaps=True).at(t, "linear") for t in times]
                    )
                norm = type(self.losses[name]) if name in self.losses else L1 if is_l1 else Squared
                found.append((name, values, norm(prior.weight)))
        return found
