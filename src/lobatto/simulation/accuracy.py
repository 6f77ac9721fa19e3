"""Whether the error of a method that a user chose matters, and the warning if it does."""

from __future__ import annotations

import numpy as np

from lobatto.collocation.method import Linearized, Method, Shooting
from lobatto.models.dae import Dae


def spans(values: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """What errors are measured against: each column's range, or a thousandth of its size if it
    hardly moves. A temperature in kelvin is thus judged by its change."""
    return np.maximum(
        np.ptp(values, axis=0), 1e-3 * np.maximum(abs(values).max(axis=0), 1e-3 * nominal)
    )


def worst_error(
    dae: Dae,
    times: np.ndarray,
    values: np.ndarray,
    accurate: np.ndarray,
    nominal: np.ndarray,
    allowed: float,
) -> str | None:
    """The largest error in words, if it is more than ``allowed`` of its state's span. Those of
    a Padé form count only through the others."""
    names = dae.states
    is_counted = [not name.startswith(dae.pade_prefixes) for name in names]
    relative = abs(values - accurate) / spans(accurate, nominal) * is_counted
    if not relative.max(initial=0.0) > allowed:
        return None
    row, which = divmod(int(np.argmax(relative)), relative.shape[1])
    return (
        f"{names[which]} is off by {abs(values - accurate)[row, which]:.3g} "
        f"({100 * relative[row, which]:.2g} % of its range) at t = {times[row]:g}"
    )


def discretisation_warning(method: Method, hold: str, effect: str, refinable: bool = True) -> str:
    """The warning that ``method`` has the given effect."""
    remedy = "Use more nodes or elements, or scheme='radau'."
    if isinstance(method, Linearized):
        further = "" if method.along_horizon else "along_horizon=True, or "
        remedy = f"The plant is far from where it is linearised: use {further}lb.Collocation()."
    elif isinstance(method, Shooting):
        is_fixed = method.integrator != "sundials"
        remedy = "Use more elements, or 'sundials'." if is_fixed else "Use a smaller tolerance."
    elif hold == "apm":
        remedy = "hold='apm' is part of that error: 'step' is what it approximates."
    elif refinable:
        remedy += " With no method the mesh is refined as needed."
    return f"The discretisation error of {method} matters: {effect}. {remedy}"
