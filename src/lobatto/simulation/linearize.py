"""Linearisation about a point, which need not be a steady state:

    ẋ = drift + A·(x − x₀) + B·(u − u₀),      y = y₀ + C·(x − x₀) + D·(u − u₀)

Algebraic variables are eliminated by the implicit function theorem. With a sample time, the left
side is x⁺ − x₀, and (A, B, drift) come from one exponential of [[A, B, drift], [0, 0, 0]]·dt, which
needs no inverse of A.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import expm

from lobatto._checks import number
from lobatto._errors import SolveError
from lobatto._results import announced
from lobatto.collocation.kernel import Batch
from lobatto.models.dae import Dae
from lobatto.models.expressions import column
from lobatto.models.model import Model, require_model
from lobatto.models.values import Vector, parameter_values, variable_values, vector
from lobatto.simulation.elements import Blocks
from lobatto.simulation.instants import Instants
from lobatto.solvers.diagnosis import NAN_REMEDY


@dataclass(frozen=True, eq=False)
class Linearization:
    """The result of ``linearize``. Its arrays are read-only.

    Attributes:
        A, B, C, D: In the order of ``states``, ``inputs`` and ``outputs``.
        x0, u0, y0: The point about which it holds.
        drift: ẋ at that point or, with ``dt``, the change of x over one sample from it.
        dt: The sample time, or None for continuous time.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    x0: np.ndarray
    u0: np.ndarray
    y0: np.ndarray
    drift: np.ndarray
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None
    warnings: tuple[str, ...]

    def __post_init__(self) -> None:
        for array in (self.A, self.B, self.C, self.D, self.x0, self.u0, self.y0, self.drift):
            array.setflags(write=False)


def linearize(
    model: Model,
    *,
    state: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    dt: float | None = None,
    outputs: Sequence[str] | None = None,
    time: float = 0.0,
) -> Linearization:
    """The model's state-space matrices at a point, from exact derivatives.

    Args:
        state: States, and guesses for algebraic variables, in place of the model's.
        inputs: Values in place of the model's.
        parameters: Values in place of the model's.
        dt: A sample time, for the exact discrete form with inputs held over each sample.
        outputs: The signals of y; by default the model's outputs or, if it has none, its states.
        time: When, if the equations depend on it.
    """
    model = require_model(model, inputs)
    dae = model._dae
    names = dae.outputs or dae.states
    if outputs is not None:
        names = model._names(outputs, dae.signals, "outputs")
    variables = variable_values(model, state, "state")
    with_state = {
        k: v for k, v in model._numbers(state, dae.signals, "state").items() if k in dae.inputs
    }
    u0 = vector(model, dae.inputs, with_state | model._numbers(inputs, dae.inputs, "inputs")).value
    values, jacobian = Tangent(dae, variables, dae.expressions(names))(
        number(time, "time"), variables.value, u0, parameter_values(model, parameters).value
    )
    nx, nu = dae.nx, dae.nu
    if not (finite := np.isfinite(jacobian[:, : nx + nu]).all(axis=1) & np.isfinite(values)).all():
        item = (*(f"der({name})" for name in dae.states), *names)[int(np.argmin(finite))]
        message = f"Not a number: {item} has no finite derivative at this point. {NAN_REMEDY}"
        raise SolveError(message, "nan", item=item, size=np.nan)
    top = np.hstack([jacobian[:nx, : nx + nu], values[:nx, None]])
    if dt is not None:
        dt = number(dt, "dt", above=0)
        top = expm(np.vstack([top, np.zeros((nu + 1, nx + nu + 1))]) * dt)[:nx]
    warnings = []
    if dae.index > 1:
        warnings.append(
            f"The states of a DAE of index {dae.index} are not independent: the matrices hold for "
            "changes that keep its constraints, and A has further eigenvalues that mean nothing."
        )
    return Linearization(
        top[:, :nx], top[:, nx:-1], jacobian[nx:, :nx], jacobian[nx:, nx : nx + nu],
        variables.value[:nx], u0, values[nx:], top[:, -1],
        dae.states, dae.inputs, names, dt, announced(warnings),
    )  # fmt: skip


class Tangent:
    """(ẋ, expressions) at an instant, with their derivatives by (x, u, p)."""

    def __init__(self, dae: Dae, variables: Vector, expressions: ca.SX) -> None:
        self._instants = Instants(dae, variables, column([dae.dx, expressions]))
        system = self._instants.system

        def build() -> ca.Function:
            rows = column([system.instant.equations, system.expressions])
            by = column([system.instant.unknowns, dae.x, dae.u, dae.p])
            return ca.Function("tangent", [system.vector], [ca.jacobian(rows, by)])

        function = dae.cached(("tangent", system), build)
        self._batch, self._shape = Batch(function, 1), function.size_out(0)
        self._starts, self._rows = map(np.array, function.sparsity_out(0).get_ccs())

    def __call__(
        self, time: float, variables: np.ndarray, inputs: np.ndarray, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobian. Of ``variables``, z is a guess."""
        held = inputs[None]
        values = self._instants(np.array([time]), variables[None], held, 0 * held, parameters)[0]
        self._batch.inputs[0][:] = self._instants.vectors
        self._batch.run()
        whole = sparse.csc_matrix((self._batch.output[0], self._rows, self._starts), self._shape)
        size = self._shape[0] - len(values)
        by_unknowns, by_knowns = whole[:, :size], whole[:, size:].toarray()
        if size == 0:
            return values, by_knowns
        own = by_unknowns[:size].tocoo()
        moved = Blocks(size, own.row, own.col, own.data[None]).solve(by_knowns[None, :size])[0]
        return values, by_knowns[size:] - by_unknowns[size:] @ moved
