"""How a model takes in the dead times that its expressions use, and gives them up again."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import casadi as ca

from lobatto.models.declarations import Group, Signal, Statement
from lobatto.models.delays import pade_form, pade_lag
from lobatto.models.expressions import Lag, column

if TYPE_CHECKING:
    from lobatto.models.model import Model


def adopt_lags(model: Model, sx: ca.SX) -> None:
    """Declare what ``lb.delay`` made for an expression. It could not: it knows of no model."""
    held = {each.element_hash() for each in ca.symvar(sx)}
    for lag in model._scope.lags:
        is_used = any(each.element_hash() in held for each in lag.symbols.nonzeros())
        if is_used and lag.name not in model:
            _adopt(model, lag)


def _adopt(model: Model, lag: Lag) -> None:
    if lag.rates is None:
        group = Group("delayed", (lag.name,), False, lag.symbols)
        model._add(lag.name, [Signal(lag.name, "delayed", 0.0)], group)
        link = ca.vertcat(lag.source, lag.dead)
        model._statements.append(Statement(link, "delay", True, lag.name, "", 0))
        return
    adopt_lags(model, lag.source)
    names = tuple(each.name() for each in lag.symbols.nonzeros())
    signals = [Signal(name, "variable", 0.0, internal=True) for name in names]
    model._add(lag.name, signals, Group("variable", names, True, lag.symbols, lag.rates))
    model._statements.append(Statement(pade_form(lag)[0], "equation", True, lag.name, "", 0))
    model._statements.append(Statement(lag.dead, "dead time", False, lag.name, "", 0))
    for i, name in enumerate(names):
        at_rest = lag.symbols[i] - (lag.source if i == 0 else 0)
        model._statements.append(Statement(at_rest, "start", False, name, "", 0))


def without_delays(
    model: Model, pade: int | None = None, of: Collection[str] | None = None
) -> Model:
    """The model with each delayed input, or those ``of`` some inputs, replaced by the input itself
    or by a Padé form."""
    links = [
        each
        for each in model._statements
        if each.kind == "delay" and (of is None or each.residual[0].name() in of)
    ]
    if not links:
        return model
    twin, old, new = model.copy(), [], []
    twin._statements = [each for each in twin._statements if each not in links]
    for link in links:
        source, dead = ca.vertsplit(link.residual)
        old.append(twin._groups.pop(str(link.name)).sx)
        del twin._signals[str(link.name)]
        if pade is not None:
            _adopt(twin, lag := pade_lag(model._scope, source, dead, pade))
            source = pade_form(lag)[1]
        new.append(source)

    def rewritten(sx: ca.SX) -> ca.SX:
        return ca.substitute(sx, column(old), column(new))

    twin._statements = [replace(s, residual=rewritten(s.residual)) for s in twin._statements]
    twin._groups = {
        name: replace(group, sx=rewritten(group.sx)) if group.kind == "output" else group
        for name, group in twin._groups.items()
    }
    twin._compiled = None
    return twin
