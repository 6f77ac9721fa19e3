"""Everything that ``lobatto`` exports. A name that has been released stays for good."""

from lobatto._errors import DataError, LobattoError, LobattoWarning, ModelError, SolveError
from lobatto.models.expressions import der
from lobatto.models.functions import (
    acos,
    asin,
    atan,
    cos,
    cosh,
    erf,
    exp,
    interpolate,
    log,
    log10,
    sin,
    sinh,
    smooth_abs,
    smooth_max,
    smooth_min,
    sqrt,
    switch,
    tan,
    tanh,
    where,
)
from lobatto.models.loading import load
from lobatto.models.model import Model

__all__ = [
    "DataError",
    "LobattoError",
    "LobattoWarning",
    "Model",
    "ModelError",
    "SolveError",
    "acos",
    "asin",
    "atan",
    "cos",
    "cosh",
    "der",
    "erf",
    "exp",
    "interpolate",
    "load",
    "log",
    "log10",
    "sin",
    "sinh",
    "smooth_abs",
    "smooth_max",
    "smooth_min",
    "sqrt",
    "switch",
    "tan",
    "tanh",
    "where",
]
