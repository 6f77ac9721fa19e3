"""What a controller keeps for itself from step to step: the past inputs that are still to arrive,
and the states of Padé forms, which no sensor has."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from lobatto.control.design import Design, Situation
from lobatto.control.planner import Planner
from lobatto.data.delays import at_rest, continued, since, with_delayed
from lobatto.simulation.integrator import Run
from lobatto.simulation.starts import started


def recalled(
    planner: Planner,
    design: Design,
    last: Situation | None,
    present: Situation,
    given: Collection[str],
) -> Situation:
    """The ``present`` situation with its past, and the internal states that are not ``given``.
    Before the first step the plant is taken to have been at rest."""
    dae = design.model._dae
    unset = tuple(name for name in design.model._internal if name not in given)
    if last is None:
        present = replace(present, past=at_rest(dae, present.now, present.inputs))
        inputs, parameters = planner.acting(design, present), planner.parameters(design, present)
        start = planner.variables.at(present.variables)
        start = started(dae, unset, start, present.now, inputs, parameters[0])
        return replace(present, variables=start.value)
    places, before = [dae.states.index(name) for name in unset], last.variables
    present = replace(present, past=last.past, variables=present.variables.copy())
    if present.now > last.now:
        times, acted = _acted(planner, design, last, present)
        # Twice what is needed, so that a dead time can be lengthened while the controller runs.
        past = since(last.past, last.now - 2 * design.dead - design.horizon[-1])
        present.past = continued(dae, past, times, acted, design.hold)
        if places:
            run = run_since(planner, design, last, present)
            before = planner.integrator.variables(run, checked=False)[-1]
    present.variables[places] = before[places]
    return present


def run_since(planner: Planner, design: Design, last: Situation, present: Situation) -> Run:
    """The run from the last situation, with the inputs that have acted since."""
    times, acted = _acted(planner, design, last, present)
    times, _, acted = with_delayed(present.past, design.dead, times, acted, design.hold)
    return Run(times, acted, planner.parameters(design, last)[0], last.variables)


def _acted(
    planner: Planner, design: Design, last: Situation, present: Situation
) -> tuple[np.ndarray, np.ndarray]:
    acted = np.vstack([last.inputs, present.inputs])
    if design.hold != "linear":
        acted[0, planner.manipulated] = present.inputs[planner.manipulated]
    return np.array([last.now, present.now]), acted
