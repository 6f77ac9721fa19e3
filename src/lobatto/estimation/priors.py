"""What is believed before the data is seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lobatto._checks import number
from lobatto._errors import ModelError


@dataclass(frozen=True)
class Prior:
    """A cost on departing from expected values, in the norm of the fit's loss (with no dead-band).

    Attributes:
        values: By name. An estimated parameter's move from its value counts once. A variable's or
            output's distance from its value, or series, counts at every time of the data.
        weight: The weight of each such term.
    """

    values: Mapping[str, Any]
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.values, Mapping) or not self.values:
            raise ModelError(f"lb.Prior takes a dict of values by name, not {self.values!r:.60}.")
        object.__setattr__(self, "values", dict(self.values))
        number(self.weight, "The weight of lb.Prior", least=0)


def listed_priors(prior: Any) -> list[Prior]:
    """A user's ``prior``: none, one or several."""
    priors = [] if prior is None else list(prior) if isinstance(prior, (list, tuple)) else [prior]
    for each in priors:
        if not isinstance(each, Prior):
            raise ModelError(f"prior must be an lb.Prior(...) or a list of them, not {each!r:.60}.")
    return priors
