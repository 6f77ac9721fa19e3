"""The times at which a model's equations switch, where the equations say so themselves.

An integrator notices a switch that it steps across, but not a pulse that fits between two nodes. So
comparisons that are linear in the time and otherwise hold only parameters, as ``lb.where`` and
``lb.interpolate`` make them, are found in the equations and solved for the time.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from lobatto.models import structure
from lobatto.models.dae import Dae
from lobatto.models.expressions import column, pick

_COMPARING = (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX)
_AT_ZERO = (ca.OP_SIGN, ca.OP_FABS)


def switch_times(dae: Dae, parameters: np.ndarray) -> np.ndarray:
    """The times, in no order, with these parameter values."""
    times = dae.cached("switches", lambda: _build(dae))(parameters).full().ravel()
    return times[np.isfinite(times)]


def _build(dae: Dae) -> ca.Function:
    differences = []
    if dae.holds_time:
        function = dae.function("equations", [dae.F])
        nodes = function.instructions_sx()
        for k in range(function.n_instructions()):
            if (operation := function.instruction_id(k)) in _COMPARING:
                differences.append(nodes[k].dep(0) - nodes[k].dep(1))
            elif operation in _AT_ZERO:
                differences.append(nodes[k].dep(0))
    allowed = {symbol.element_hash() for symbol in column([dae.t, dae.p]).nonzeros()}
    found = column(d for d in differences if {s.element_hash() for s in ca.symvar(d)} <= allowed)
    slopes = ca.densify(ca.jacobian(found, dae.t))
    linear = np.flatnonzero(structure.incidence(slopes, dae.t).getnnz(axis=1) == 0)
    roots = ca.substitute(pick(-found / slopes, linear), dae.t, ca.SX(0))
    return ca.Function("switches", [dae.p], [roots])
