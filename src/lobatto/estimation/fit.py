"""Fitting a model's parameters and initial states to data."""

from __future__ import annotations

import time as clock
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lobatto._checks import Bounds
from lobatto._errors import DataError, ModelError
from lobatto.collocation.losses import Loss
from lobatto.collocation.method import Collocation, chosen_method
from lobatto.data.hold import Hold, checked_hold
from lobatto.data.inputs import driven_by_table
from lobatto.estimation.experiments import read_experiment
from lobatto.estimation.fit_result import Fit, fit_result
from lobatto.estimation.fit_task import FitTask, losses_of, unknowns_of
from lobatto.estimation.fitting import solve_fit
from lobatto.estimation.priors import Prior, listed_priors
from lobatto.models.model import Model, require_model
from lobatto.models.switches import switch_times
from lobatto.models.values import parameter_values, variable_values
from lobatto.solvers.solve import checked_solver


def fit(
    model: Model,
    data: Any,
    estimate: Iterable[str] | Mapping[str, Bounds | None],
    *,
    loss: Loss | Mapping[str, Loss] | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    parameters: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    columns: Mapping[str, str | int] | None = None,
    hold: Hold = "step",
    method: Collocation | None = None,
    solver: str = "auto",
) -> Fit:
    """The values of some parameters and initial states that bring a model closest to data.

    Args:
        data: A path, a DataFrame or a dict of columns, with the time, the inputs, and at least one
            variable or output; or a list of them, one for each experiment.
        estimate: Names, or ``{name: (low, high)}``. A state's name means its initial value.
        loss: ``Squared()``, the default, or ``L1()``; or a dict of them, for the signals to fit.
        prior: Expected values of parameters or signals.
        initial: Initial states in place of the model's; a list gives each experiment its own.
        parameters: Values, fixed or to start from, in place of the model's.
        inputs: Inputs that the data has no column for.
        columns: ``{name: header or position}``, where the names do not already match.
        hold: What inputs do between rows: ``"step"``, ``"linear"`` or ``"apm"``.
        method: Used as given, with a warning if its error matters. Without one the mesh is refined.
        solver: ``"auto"``, the fast path with IPOPT behind it, or the name of another.
    """
    started, warnings = clock.perf_counter(), list[str]()
    model, hold, solver = require_model(model, inputs), checked_hold(hold), checked_solver(solver)
    method, records = (
        chosen_method(method, hold),
        list(data) if isinstance(data, (list, tuple)) else [data],
    )
    if not records:
        raise DataError("Nothing is measured: the list of experiments is empty.")
    estimate = (
        estimate
        if isinstance(estimate, (str, Mapping)) or not isinstance(estimate, Iterable)
        else list(estimate)
    )
    for record in records:
        model = driven_by_table(
            model, record, columns, [estimate] if isinstance(estimate, str) else estimate
        )
    dae = model._dae
    initials = list(initial) if isinstance(initial, (list, tuple)) else [initial] * len(records)
    if len(initials) != len(records):
        raise ModelError(f"initial has {len(initials)} entries for {len(records)} experiments.")
    values, starts = (
        parameter_values(model, parameters),
        [variable_values(model, each) for each in initials],
    )
    unknowns = unknowns_of(model, estimate, values, starts)
    # A switch whose time is being estimated cannot be given a row of its own.
    fixed = np.where(np.isin(values.names, [each.name for each in unknowns]), np.nan, values.value)
    switches = switch_times(dae, fixed) if method is None else np.zeros(0)
    experiments = [
        read_experiment(model, each, columns, inputs, hold, switches, warnings) for each in records
    ]
    losses = losses_of(model, loss, experiments, warnings)
    task = FitTask(model, experiments, values, starts, unknowns, losses, listed_priors(prior), hold)
    solved = solve_fit(task, method, solver, warnings)
    result = fit_result(task, solved, warnings)
    return replace(result, stats=result.stats | {"time": clock.perf_counter() - started})
