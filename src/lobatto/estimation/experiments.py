"""One record of a plant, matched to a model's signals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lobatto._errors import DataError
from lobatto._names import listing
from lobatto.data.inputs import input_series, input_table, without_gaps
from lobatto.data.series import merged_times
from lobatto.data.signals import Signals, read_signals
from lobatto.models.model import Model


@dataclass(frozen=True, eq=False)
class Experiment:
    """``times`` are the data's own, at ``rows``, and any at which an input or equation switches.

    Attributes:
        inputs: Every input at each of ``times``.
        measured: Each measured signal at each of the data's own times, with NaN for a gap.
    """

    table: Signals
    times: np.ndarray
    rows: np.ndarray
    inputs: np.ndarray
    measured: dict[str, np.ndarray]


def read_experiment(
    model: Model,
    data: Any,
    columns: Mapping[str, str | int] | None,
    inputs: Any,
    hold: str,
    switches: np.ndarray,
    warnings: list[str],
) -> Experiment:
    """Read ``data``. Every input needs a column, unless it is among the given ``inputs``."""
    dae = model._dae
    table = read_signals(data, dae.signals, columns)
    warnings += table.warnings
    if len(table.time) < 2 and dae.nx:
        raise DataError(f"{table.source} has one row of data; a dynamic model needs two or more.")
    series = input_series(model, inputs, table.time, warnings)
    from_data = [name for name in dae.inputs if name not in series]
    table.require(from_data, "it is an input; if it was constant, give its value in inputs=")
    series |= {name: without_gaps(table, name, warnings) for name in from_data}
    times, rows = merged_times(table.time, [switches, *(each.times for each in series.values())])

    measurable = (*dae.variables, *dae.outputs)
    found = [name for name in measurable if name in table.values]
    measured = {
        name: table.values[name] for name in found if not np.isnan(table.values[name]).all()
    }
    if not measured:
        raise _nothing_measured(table, measurable, found)
    if empty := [name for name in found if name not in measured]:
        warnings.append(f"In {table.source} every row of {listing(empty)} is a gap.")
    return Experiment(
        table, times, rows, input_table(model, series, times, hold, warnings), measured
    )


def _nothing_measured(table: Signals, measurable: Sequence[str], found: list[str]) -> DataError:
    if found:
        rows = f"from {table.place(0)} to the end"
        return DataError(f"Nothing is measured: {listing(found)} has only gaps, {rows}.")
    spare = (
        f"Its spare columns are {listing(table.unused)}"
        if table.unused
        else "It has no spare column"
    )
    return DataError(
        f"Nothing is measured: {table.source} has no column for any of {listing(measurable)}. "
        f"{spare}; columns={{signal: header or position}} assigns one."
    )
