"""Initial states that a model gives by equations, as Modelica's do and those of a Padé form."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from lobatto._errors import SolveError
from lobatto.collocation.mesh import Mesh
from lobatto.collocation.method import Collocation
from lobatto.collocation.stage import Watched
from lobatto.collocation.transcription import Transcription
from lobatto.models.dae import Dae
from lobatto.models.instant import instant
from lobatto.models.model import Model
from lobatto.models.values import Vector
from lobatto.solvers.solve import Solver


def open_starts(model: Model, initial: Any) -> tuple[str, ...]:
    """The states whose initial equations a user's ``initial`` does not overrule."""
    if not (starts := model._dae.starts):
        return ()
    given = model._expand(initial, model._dae.signals, "initial")
    return tuple(name for name in starts if name not in given)


def started(
    dae: Dae,
    states: tuple[str, ...],
    variables: Vector,
    time: float,
    inputs: np.ndarray,
    parameters: np.ndarray,
    before: Mapping[str, float] | None = None,
) -> Vector:
    """``variables``, with ``states`` as their initial equations give them. These see the inputs
    as they were ``before`` the start."""
    if not states:
        return variables
    inputs = inputs.copy()
    for name, value in (before or {}).items():
        inputs[dae.inputs.index(name)] = value
    mesh, watched = Mesh.over([np.array([time])]), Watched(started=states)
    task = Transcription(
        dae, Collocation(2), mesh, "step", variables, parameters, inputs[None], watched
    )
    problem, none = task.build()
    try:
        point = Solver(problem).solve(problem.point_through(none, variables.value[None])).point
    except SolveError as error:
        error.args = (f"The initial equations cannot be solved. {error}",)
        raise
    value = variables.value.copy()
    value[: dae.nx] = problem.stage_values(point)[0, problem.stage.state]
    return Vector(
        variables.names, value, variables.low, variables.high,
        np.maximum(variables.nominal, abs(value)),
    )  # fmt: skip


def following(dae: Dae, states: Collection[str], decided: Collection[str]) -> tuple[str, ...]:
    """Those of ``states`` whose initial value moves with some parameters or other states."""
    found: list[str] = []
    rows = {name: dae.starts[name].residual for name in states}
    rows = {n: ca.vertcat(r, instant(dae).needed_for(r).equations) for n, r in rows.items()}
    while rows:
        moving = dae.expressions([*decided, *found])
        if not (more := [name for name, row in rows.items() if ca.depends_on(row, moving)]):
            break
        found += more
        rows = {name: row for name, row in rows.items() if name not in more}
    return tuple(name for name in states if name in found)
