"""The model's motion over one sampling interval, and its transition matrix A = ∂ξ(t₁)/∂ξ(t₀).

Newton's method solves the interval's elements together. The same factors give A, which is thus the
exact derivative of the discrete motion. The error of both is found by halving the elements. That of
the state alone would not do: a plant at rest makes none, however wrong A is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from lobatto._errors import SolveError
from lobatto.collocation.matrices import lagrange, node_positions
from lobatto.collocation.mesh import Mesh
from lobatto.collocation.method import Collocation
from lobatto.collocation.problem import interpolate_nodes
from lobatto.collocation.stage import Stage
from lobatto.estimation.screening import Notes
from lobatto.estimation.sensors import unbounded
from lobatto.estimation.settings import Settings
from lobatto.models.switches import switch_times
from lobatto.simulation.accuracy import discretisation_warning
from lobatto.simulation.elements import Batches, Blocks
from lobatto.simulation.integrator import Integrator, Run

# A default method, and the error of an interval that it is held to.
PRECISE = Collocation(nodes=6, scheme="radau"), 1e-8
QUICK = Collocation(nodes=4, scheme="radau"), 1e-4

_ERROR_THAT_MATTERS = 1e-3
_MOST_EVEN = 32  # equal elements; past this the integrator is asked where they are needed
_MOST_ELEMENTS = 1024
_MOST_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class Span:
    """An interval, solved.

    Attributes:
        edges: The times that bound its elements.
        nodes: (ξ, z) at each node, with a row for each element.
        pieces: The number of elements that the next interval should try first.
        is_guess: Whether it stands in for a motion that could not be found.
    """

    edges: np.ndarray
    nodes: np.ndarray
    transition: np.ndarray
    pieces: int = 1
    is_guess: bool = False


class Flow:
    """Integrates by ``method`` as it is or, without one, by ``default`` to ``tolerance``."""

    def __init__(
        self,
        settings: Settings,
        method: Collocation | None,
        default: Collocation,
        tolerance: float,
    ) -> None:
        self._settings, self._given, self.method = settings, method, method or default
        self._tolerance = tolerance if method is None else min(tolerance, 1e-6)
        self.stage = stage = Stage.of(settings.dae, self.method.scheme, self.method.nodes, "step")
        self._size, self._width = settings.dae.nx, len(settings.variables.names)
        self._nominal = settings.variables.nominal[stage.variable]
        self._switches = np.unique(switch_times(settings.dae, settings.parameters.value))

        kernel = stage.kernel(False)
        self._derivatives = Batches(kernel.derivatives)
        rows, columns = kernel.pattern
        own, link = np.flatnonzero(columns < stage.nv), np.flatnonzero(columns >= stage.nv)
        self._own = own, rows[own], columns[own]
        self._link = link, rows[link], columns[link] - stage.nv

    def across(
        self,
        first: float,
        last: float,
        start: np.ndarray,
        inputs: np.ndarray,
        pieces: int,
        notes: Notes,
    ) -> Span:
        """The motion from (ξ, z) at the time ``first``, or a ``SolveError``."""
        edges = self.edges(first, last, pieces)
        span = self._solved(edges, self.at_rest(edges, start), start, inputs)
        is_even = span is not None
        span = span or self._integrated(edges, start, inputs)
        while True:
            finer_edges, guess = self._halved(span, start)
            finer = self.linearised(finer_edges, guess, start, inputs)
            error, which = self._error(span, finer, start)
            allowed = self._tolerance if is_even else max(self._tolerance, 1e-6)
            if self._given or error <= allowed or len(finer.nodes) > _MOST_ELEMENTS:
                break
            solved = None
            if not is_even or len(finer.nodes) <= _MOST_EVEN:
                solved = self._solved(finer_edges, guess, start, inputs)
            if solved is None and not is_even:
                break
            is_even, pieces = is_even and solved is not None, 2 * pieces
            span = solved or self._integrated(self.edges(first, last, 1), start, inputs)
        if not error <= _ERROR_THAT_MATTERS:
            notes["discretisation"] = self._warning(error, which, last, len(span.nodes))
        if not is_even or error < self._tolerance / 4**self.method.nodes:
            pieces //= 2
        return Span(span.edges, span.nodes, span.transition, self.usable(pieces))

    @staticmethod
    def usable(pieces: int) -> int:
        """The nearest number of elements that an interval may try first."""
        return min(max(int(pieces), 1), _MOST_EVEN)

    def edges(self, first: float, last: float, pieces: int) -> np.ndarray:
        """Equal elements, cut again where an equation switches."""
        count = self._given.elements if self._given else pieces
        if count == 1 and len(self._switches) == 0:
            return np.array([first, last])
        inside = self._switches[(self._switches > first) & (self._switches < last)]
        return np.union1d(np.linspace(first, last, count + 1), [] if self._given else inside)

    def at_rest(self, edges: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The nodes of a plant that stays as it is."""
        return start[None, self.stage.variable].repeat(len(edges) - 1, axis=0)

    def linearised(
        self, edges: np.ndarray, nodes: np.ndarray, start: np.ndarray, inputs: np.ndarray
    ) -> Span:
        """The span one Newton step from ``nodes``, with A as it is at them."""
        return Span(edges, *self._step(self._arguments(edges, inputs), nodes, start))

    def transitions(
        self,
        edges: np.ndarray,
        nodes: np.ndarray,
        rows: np.ndarray,
        starts: np.ndarray,
        inputs: np.ndarray,
    ) -> list[np.ndarray]:
        """A for each interval between the ``rows`` of ``edges``, from (ξ, z) at each row and the
        inputs that led to it."""
        if len(nodes) == 0:
            return []
        size, held = self._size, inputs[1:].repeat(np.diff(rows), axis=0)
        before = np.roll(nodes[:, self.stage.state], 1, axis=0)
        before[rows[:-1]] = starts[:-1, :size]
        slopes = self._changes(self._arguments(edges, held), nodes, before)[
            :, self.stage.state, :size
        ]
        return [reduce(np.matmul, slopes[first:last][::-1]) for first, last in pairwise(rows)]

    def end(self, span: Span) -> np.ndarray:
        """(ξ, z) at the end of a span."""
        return span.nodes[-1, -self._width :]

    def _arguments(self, edges: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        held = np.zeros((len(edges), inputs.shape[-1]))
        held[:-1] = inputs
        return self.stage.arguments(Mesh.over([edges]), held, self._settings.parameters.value)[1:]

    def _changes(self, arguments: np.ndarray, nodes: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Newton's step for each element, in terms of (the change of the state before it, 1)."""
        unknowns, output = self.stage.nv, self._derivatives(nodes, before, arguments)
        right = np.zeros((len(nodes), unknowns, self._size + 1))
        entries, rows, columns = self._link
        right[:, rows, columns], right[..., -1] = output[:, entries], output[:, -unknowns:]
        entries, rows, columns = self._own
        return -Blocks(unknowns, rows, columns, output[:, entries]).solve(right)

    def _step(
        self, arguments: np.ndarray, nodes: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        stage, size, count = self.stage, self._size, len(nodes)
        before = np.concatenate([start[None, :size], nodes[:-1, stage.state]])
        changes = self._changes(arguments, nodes, before)
        for k in range(1, count):
            chained = changes[k, :, :size] @ changes[k - 1, stage.state]
            chained[:, size] += changes[k, :, size]
            changes[k] = chained
        return nodes + changes[..., size], changes[-1, stage.state, :size]

    def _solved(
        self, edges: np.ndarray, nodes: np.ndarray, start: np.ndarray, inputs: np.ndarray
    ) -> Span | None:
        arguments, small = self._arguments(edges, inputs), max(self._tolerance / 3, 1e-9)
        for _ in range(_MOST_ITERATIONS):
            last, (nodes, transition) = nodes, self._step(arguments, nodes, start)
            change = (abs(nodes - last) / np.maximum(abs(nodes), self._nominal)).max()
            if not np.isfinite(change + transition.sum()):
                break
            if change <= small or self._settings.is_linear:
                return Span(edges, nodes, transition)
        return None

    def _halved(self, span: Span, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, count = self._size, len(span.nodes)
        edges = span.edges.repeat(2)[:-1]
        edges[1::2] += (span.edges[1:] - span.edges[:-1]) / 2
        values = span.nodes.reshape(count, -1, self._width)
        before = np.concatenate([start[None, :size], values[:-1, -1, :size]])
        of_states, of_algebraics = self._halving
        halves = of_algebraics @ values
        halves[..., :size] = of_states @ np.concatenate([before[:, None], values[..., :size]], 1)
        return edges, halves.reshape(2 * count, -1)

    @cached_property
    def _halving(self) -> tuple[np.ndarray, np.ndarray]:
        """What takes an element's ξ and its z to the nodes of its two halves."""
        tau = self.stage.tau
        at = np.concatenate([tau, 1 + tau]) / 2
        return lagrange(node_positions(self.method.scheme, self.method.nodes), at), lagrange(
            tau, at
        )

    def _error(self, span: Span, finer: Span, start: np.ndarray) -> tuple[float, int]:
        """The largest error and its state: of ξ against its change, or of A against one."""
        size = self._size
        end, better = self.end(span)[:size], self.end(finer)[:size]
        sizes = np.maximum(abs(end), self._nominal[:size])
        of_state = abs(end - better) / np.maximum(abs(end - start[:size]), 1e-2 * sizes)
        reach = np.maximum(abs(span.transition) @ sizes, sizes)
        errors = np.maximum(of_state, abs(span.transition - finer.transition) @ sizes / reach)
        which = int(errors.argmax())
        return float(errors[which]), which

    def _integrated(self, edges: np.ndarray, start: np.ndarray, inputs: np.ndarray) -> Span:
        """The span from the accurate integrator's path: on its elements, unless they are given."""
        stage, held = self.stage, inputs[None].repeat(len(edges), axis=0)
        run = Run(edges, held, self._settings.parameters.value, start)
        path = self._integrator.path(run)
        if path.stuck:
            self._integrator.variables(run, path)
        ends = np.concatenate([edges[:1], path.mesh.end_times])
        if self._given:
            times = edges[:-1, None] + np.diff(edges)[:, None] * stage.tau
            values = np.vstack([start, path.at_ends]).T
            guess = np.stack([np.interp(times, ends, each) for each in values], axis=-1)
        else:
            before = np.vstack([start, path.at_ends[:-1]])[:, : self._size]
            guess = interpolate_nodes(path.stage, before, path.v, stage.tau)[np.diff(ends) > 0]
            edges = np.unique(ends)
        if span := self._solved(edges, guess.reshape(len(guess), -1), start, inputs):
            return span
        raise SolveError(
            f"Not converged: {self.method} cannot follow the model from t = {edges[0]:g} to "
            f"{edges[-1]:g}. Use more elements or no method; if the model switches, use lb.switch.",
            time=float(edges[-1]),
        )

    @cached_property
    def _integrator(self) -> Integrator:
        return Integrator(self._settings.dae, unbounded(self._settings.variables))

    def _warning(self, error: float, which: int, time: float, elements: int) -> str:
        amount = f"by about {100 * error:.2g} %" if np.isfinite(error) else "by an unknown amount"
        effect = f"the step of {self._settings.dae.states[which]} to t = {time:g} is off {amount}"
        if self._given:
            return discretisation_warning(self._given, "step", effect)
        return (
            f"The mesh could not be refined enough: with {elements:,} elements {effect}. "
            "Sample more often or, if the model switches, use lb.switch."
        )
