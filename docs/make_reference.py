"""Writes reference.md from the package's own signatures and docstrings.

python docs/make_reference.py
"""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import lobatto as lb

PAGE = Path(__file__).with_name("reference.md")
TOP = """# Reference

Everything that `lobatto` exports; the rest is private.
`python docs/make_reference.py` writes this page.
"""
# By the first part of a name's module that is listed here.
SECTIONS = {
    "Models": ("models", "exchange"),
    "Data": ("data",),
    "Simulation": ("simulation",),
    "Losses, methods and solvers": ("collocation", "solvers"),
    "Fitting and estimation": ("estimation",),
    "Control": ("control",),
    "Errors": ("_errors",),
}


def section_of(thing):
    parts = thing.__module__.split(".")
    return next(title for title, keys in SECTIONS.items() if set(keys) & set(parts))


def call(name, function):
    """The signature, with defaults and without types."""
    found = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return name + str(found.replace(parameters=plain, return_annotation=found.empty))


def prose(thing):
    """A docstring as Markdown, with its arguments or attributes as a list."""
    text, *lists = re.split(r"\n(?:Args|Attributes):\n", inspect.cleandoc(thing.__doc__ or ""))
    entries = [e for each in lists for e in re.split(r"\n(?=\S)", textwrap.dedent(each).strip())]
    items = [re.sub(r"^([\w, ]+):", r"- `\1`:", " ".join(each.split())) for each in entries]
    return "\n\n".join(filter(None, [text.strip(), "\n".join(items)])).replace("``", "`")


def members(kind):
    """A line for each public method and property, its own or inherited from a private class."""
    owners = [each for each in kind.__mro__ if each.__module__.startswith("lobatto")]
    for name, member in {n: m for each in reversed(owners) for n, m in vars(each).items()}.items():
        function = getattr(member, "fget", None) or getattr(member, "func", None)
        if name.startswith("_") or not (function or inspect.isroutine(member)):
            continue
        head = name if function else call(name, getattr(kind, name))
        first, _, rest = prose(function or getattr(kind, name)).partition("\n\n")
        yield f"- `.{head}`: {' '.join(first.split())}\n" + textwrap.indent(rest, "  ").rstrip()


def entry(name):
    thing, lines = getattr(lb, name), []
    is_result = dataclasses.is_dataclass(thing) and not any(
        each.default is not dataclasses.MISSING
        for each in dataclasses.fields(thing)
        if each.name[0] != "_"
    )
    if not (is_result and hasattr(thing, "plot")) and not name.endswith(("Error", "Warning")):
        lines.append(f"`lb.{call(name, thing)}`")
    lines.append(prose(thing))
    if inspect.isclass(thing):
        lines.append("\n".join(each.rstrip() for each in members(thing)))
    return "\n\n".join(filter(None, [f"### {name}", *lines]))


def page():
    parts = [TOP.strip()]
    for title in SECTIONS:
        names = sorted(
            (n for n in lb.__all__ if section_of(getattr(lb, n)) == title), key=str.lower
        )
        parts += [f"## {title}", *map(entry, names)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
