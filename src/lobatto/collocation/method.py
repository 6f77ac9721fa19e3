"""The collocation method, as a user chooses it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from lobatto._checks import whole_number
from lobatto._errors import ModelError
from lobatto._names import require_known

MOST_NODES = 20
MOST_ELEMENTS = 2_000_000


@dataclass(frozen=True)
class Collocation:
    """Orthogonal collocation on finite elements.

    Attributes:
        nodes: Nodes in each element, both ends included; 2 is implicit Euler.
        scheme: ``"lobatto"``, of order ``nodes − 1``, or ``"radau"``, of order ``2·nodes − 3``.
        elements: Equal elements between one time and the next.
    """

    nodes: int = 3
    scheme: Literal["lobatto", "radau"] = "lobatto"
    elements: int = 1

    def __post_init__(self) -> None:
        whole_number(self.nodes, "Collocation's nodes", 2, MOST_NODES)
        require_known(self.scheme, ("lobatto", "radau"), "collocation scheme")
        whole_number(self.elements, "Collocation's elements", 1, MOST_ELEMENTS)


def chosen_method(method: Any, hold: str) -> Collocation | None:
    """The method to use as given, or None where the task is to find one that is accurate enough.

    The ``"apm"`` hold is defined by its mesh, and would become ``"step"`` as that is refined, so it
    comes with APMonitor's method.
    """
    if method is None:
        return Collocation() if hold == "apm" else None
    if not isinstance(method, Collocation):
        raise ModelError(f"method must be an lb.Collocation(...), not {method!r:.60}.")
    return method
