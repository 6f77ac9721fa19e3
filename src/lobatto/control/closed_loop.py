"""A controller, and perhaps an estimator, run against a simulated plant."""

from __future__ import annotations

import time as clock
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lobatto._checks import number, whole_number
from lobatto._errors import ModelError, SolveError
from lobatto._names import listing
from lobatto._progress import progress_bar, step_of
from lobatto._results import held_warnings
from lobatto.control.loop_result import ClosedLoop, Log
from lobatto.control.manipulated import MV
from lobatto.control.mpc import MPC
from lobatto.control.plant import Plant
from lobatto.data.series import rising_times
from lobatto.models.model import Model, require_model

if TYPE_CHECKING:
    from lobatto.estimation.estimator import Estimator

Change = Mapping[str, Any] | Callable[[MPC], object]


def closed_loop(
    plant: Model,
    controller: MPC,
    time: ArrayLike,
    *,
    estimator: Estimator | None = None,
    initial: Mapping[str, Any] | None = None,
    inputs: Any = None,
    parameters: Mapping[str, Any] | None = None,
    unmeasured: Sequence[str] = (),
    changes: Mapping[float, Change] | None = None,
    noise: Mapping[str, float] | None = None,
    seed: int | None = 0,
    progress: bool = True,
) -> ClosedLoop:
    """Simulate feedback: at each time but the last, measure, estimate, move, and let the plant run.

    Signals are matched by name. The run starts afresh: it uses a copy of the controller, and resets
    the estimator.

    Args:
        plant: The model that stands for the plant; it may differ from the controller's.
        time: The sample times.
        estimator: Gives the controller its state, and what else it estimates, from the signals that
            it measures. Without one the controller reads the plant's states.
        initial: The plant's initial states.
        inputs: The plant's inputs, as for ``simulate``; of a manipulated one, its value at the
            start.
        parameters: The plant's parameters: numbers, or schedules as for inputs.
        unmeasured: Inputs whose values the controller and the estimator are not told.
        changes: By time, new settings that the controller does not see coming: a dict by name of
            ``MV``, targets or parameter values; or a function that is given the controller.
        noise: The standard deviation of the Gaussian noise on each measured signal.
        seed: For the noise; None for a different one each time.
        progress: Whether a long run shows a progress bar on a terminal.
    """
    if not isinstance(controller, MPC):
        raise ModelError(f"The controller must be an lb.MPC, not {controller!r:.60}.")
    times, warnings, mpc = rising_times(time, least=2), list[str](), controller._twin()
    model = require_model(
        plant,
        dict.fromkeys(
            [*mpc._design.model._dae.inputs, *(inputs if isinstance(inputs, Mapping) else ())]
        ),
    )
    pending = _pending(changes, controller, times)
    simulated = Plant(model, times, mpc._design.hold, initial, inputs, parameters, warnings)
    generator = np.random.default_rng(
        None if seed is None else whole_number(seed, "seed", 0, 2**63)
    )
    wiring = _Wiring(simulated, mpc, estimator, unmeasured, noise, generator, warnings)
    log = Log(times, wiring.measured)
    with progress_bar(progress), held_warnings() as raised:
        for k, now in enumerate(times.tolist()):
            with step_of("Running the loop", k / len(times)):
                while pending and pending[0][0] <= now + 1e-9 * (times[1] - times[0]):
                    _apply(mpc, pending.pop(0)[1])
                try:
                    wiring.sample(k, now, log, is_last=k == len(times) - 1)
                except SolveError as error:
                    error.args = (f"In the closed loop, at t = {now:g}: {error}",)
                    raise
    return log.result(model, simulated.trajectory(), mpc, [*warnings, *raised])


class _Wiring:
    """Carries signals between the plant, the estimator and the controller."""

    def __init__(
        self,
        plant: Plant,
        mpc: MPC,
        estimator: Estimator | None,
        unmeasured: Sequence[str],
        noise: Any,
        generator: np.random.Generator,
        warnings: list[str],
    ) -> None:
        self._plant, self._mpc, self._estimator, self._generator = plant, mpc, estimator, generator
        model, design = plant.model, mpc._design
        dae, theirs = model._dae, design.model._dae
        _require(
            design.manipulated,
            dae.inputs,
            "The controller moves {}, which is no input of the plant.",
        )
        for name in design.manipulated.keys() & plant.schedules.keys():
            if np.ptp(plant.schedules[name].values) > 0:
                warnings.append(
                    f"{name!r} is manipulated, so only the first of its given values is used."
                )
        hidden = model._names(
            unmeasured, [n for n in dae.inputs if n not in design.manipulated], "unmeasured"
        )
        self._known = {name: i for i, name in enumerate(dae.inputs) if name not in hidden}
        self.measured = self._measured()
        _require(
            self.measured, dae.signals, "{} is to be measured, but the plant has no such signal."
        )
        self._read = plant.sensor(self.measured)
        sizes = model._numbers(noise, dae.signals, "noise")
        _require(
            sizes,
            self.measured,
            f"{{}} has noise but is not measured; {listing(self.measured)} is.",
        )
        self._noise = np.array(
            [number(sizes.get(n, 0.0), f"The noise of {n!r}", least=0) for n in self.measured]
        )
        self._for_controller = [name for name in theirs.inputs if name in self._known]
        # What is a parameter in the controller's file may be a driven input of the plant.
        self._as_parameters = [name for name in design.model._drivable if name in self._known]

    def sample(self, k: int, now: float, log: Log, is_last: bool) -> None:
        plant, mpc = self._plant, self._mpc
        values = self._read() + self._noise * self._generator.standard_normal(len(self._noise))
        state = dict(zip(self.measured, values.tolist(), strict=True))
        acted, upcoming, design = plant.acted.tolist(), plant.upcoming.tolist(), mpc._design
        inputs = {
            n: (acted if n in design.manipulated else upcoming)[self._known[n]]
            for n in self._for_controller
        }
        if self._as_parameters:
            mpc.update(parameters={n: upcoming[self._known[n]] for n in self._as_parameters})
        log.note_sample(k, design, values)
        if self._estimator is not None:
            state = self._estimate(self._estimator, k, now, state, inputs, log)
        if is_last:
            return
        started = clock.perf_counter()
        move = mpc.step(state, inputs, time=now)
        log.note_step(k, mpc, clock.perf_counter() - started, inputs, move)
        names = plant.model._dae.inputs
        _require(move, names, "The controller moves {}, which is no input of the plant.")
        plant.advance(np.array([names.index(name) for name in move]), np.array(list(move.values())))

    def _measured(self) -> list[str]:
        mpc, dae = self._mpc, self._plant.model._dae
        states = mpc._design.model._dae.states
        if self._estimator is not None:
            _require(
                states,
                self._estimator.model._dae.variables,
                "The controller needs {}, which the estimator's model lacks.",
            )
            return list(self._estimator.measured)
        if mpc._offset is None:
            return list(states)
        if mpc._offset.kind == "bias":
            return list(mpc._design.controlled)
        return list(
            dict.fromkeys([*states, *(n for n in mpc._design.controlled if n in dae.signals)])
        )

    def _estimate(
        self,
        estimator: Estimator,
        k: int,
        now: float,
        measured: dict[str, float],
        inputs: dict[str, float],
        log: Log,
    ) -> dict[str, float]:
        """The state for the controller, whose ``inputs`` and parameters take in what is
        estimated."""
        mpc, acted = self._mpc, self._plant.acted.tolist()
        if k == 0:
            estimator.reset()
            self._for_estimator = [n for n in estimator._settings.inputs.names if n in self._known]
        started = clock.perf_counter()
        estimate = estimator.step(
            now, measured, {n: acted[self._known[n]] for n in self._for_estimator}
        )
        states, found = estimate.state, estimate.parameters
        log.note_estimate(k, states | found, clock.perf_counter() - started)
        design = mpc._design
        dae = design.model._dae
        inputs.update(
            {n: v for n, v in found.items() if n in dae.inputs and n not in design.manipulated}
        )
        if parameters := {name: value for name, value in found.items() if name in dae.parameters}:
            mpc.update(parameters=parameters)
        state = {
            name: (states if name in states else estimate.signals)[name] for name in dae.states
        }
        if mpc._offset is not None:
            state |= {name: measured[name] for name in design.controlled if name in measured}
        return state


def _require(names: Any, available: Sequence[str], message: str) -> None:
    if missing := [name for name in names if name not in available]:
        raise ModelError(message.replace("{}", listing(missing), 1))


def _pending(changes: Any, controller: MPC, times: np.ndarray) -> list[tuple[float, Change]]:
    """The changes in order of time. Dicts are tried now, so that a mistake does not end a long
    run."""
    if not isinstance(changes or {}, Mapping):
        raise ModelError(f"changes must be a dict by time, not {changes!r:.60}.")
    pending = [
        (number(time, "The time of a change"), change) for time, change in (changes or {}).items()
    ]
    for time, change in pending:
        if time > times[-1]:
            raise ModelError(
                f"The change at t = {time:g} comes after the last time, {times[-1]:g}."
            )
        if not callable(change):
            controller._design.updated(**_sorted(controller, change))
    return sorted(pending, key=lambda each: each[0])


def _apply(mpc: MPC, change: Change) -> None:
    if callable(change):
        change(mpc)
    else:
        mpc.update(**_sorted(mpc, change))


def _sorted(mpc: MPC, change: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A dict of new settings, as the arguments of ``MPC.update``."""
    if not isinstance(change, Mapping):
        raise ModelError(
            f"A change is a dict of new settings by name, or a function, not {change!r:.60}."
        )
    groups, model = {"manipulated": {}, "controlled": {}, "parameters": {}}, mpc._design.model  # type: ignore[var-annotated]
    for name, setting in change.items():
        first = model._names(name, (*model._dae.signals, *model._dae.parameters), "changes")[0]
        is_parameter = first in model._dae.parameters
        groups[
            "manipulated"
            if isinstance(setting, MV)
            else "parameters"
            if is_parameter
            else "controlled"
        ][name] = setting
    return groups
