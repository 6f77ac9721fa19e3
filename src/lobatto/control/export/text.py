"""Names and numbers as C. A user's text only ever appears as an identifier of plain letters, or as
a string in which everything else is an escape."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from string import Template

import numpy as np
from numpy.typing import ArrayLike

_LONGEST_NAME = 48


def identifier(name: str) -> str:
    """Letters, digits and single underscores; perhaps none."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[A-Za-z0-9]+", plain))[:_LONGEST_NAME].rstrip("_")


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after any that has come before."""
    taken: dict[str, None] = {}
    for name in names:
        chosen, count = name, 1
        while chosen in taken:
            chosen = f"{name}_{(count := count + 1)}"
        taken[chosen] = None
    return list(taken)


def quoted(text: str) -> str:
    """A string literal."""
    data = text.encode(errors="replace")[:1000]
    return '"' + re.sub(rb"[^\w .,()\[\]-]", lambda m: b"\\%03o" % m[0][0], data).decode() + '"'


def literal(value: float) -> str:
    """A number, to its last digit."""
    return repr(value) if math.isfinite(value) else "-INFINITY" if value < 0 else "INFINITY"


def array(name: str, values: ArrayLike) -> str:
    """A constant array of whole or of real numbers. C has no empty ones."""
    flat = np.asarray(values).ravel()
    kind, flat = ("double", flat) if flat.dtype.kind == "f" else ("int", flat.astype(int))
    listed = ", ".join(map(literal, flat.tolist())) or "0"
    lines = textwrap.fill(
        listed, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    return f"static const {kind} {name}[] = {{\n{lines}}};\n"


def arrays(**tables: ArrayLike) -> str:
    """Several, by name."""
    return "".join(array(name, values) for name, values in tables.items())


def defines(**numbers: int) -> str:
    """Constants that the preprocessor knows."""
    return "".join(f"#define {name} {int(value)}\n" for name, value in numbers.items())


def filled(template: str, name: str, **fields: object) -> str:
    """One of the files in ``c``, for the library of this name."""
    text = (Path(__file__).parent / "c" / template).read_text(encoding="utf-8")
    return Template(text).substitute(fields, name=name, NAME=name.upper())
