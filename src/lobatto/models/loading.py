"""Finding a model by its name or its file."""

from __future__ import annotations

import os
import runpy
import traceback
from collections.abc import Callable
from pathlib import Path

from lobatto._errors import LobattoError, ModelError
from lobatto._files import expanded
from lobatto._names import listing, suggestion
from lobatto.models.apm.reader import read_apm
from lobatto.models.library import READY_MADE
from lobatto.models.model import Model


def load(source: str | os.PathLike[str]) -> Model:
    """A ready-made model by its name, or the model in a file.

    A ``.py`` file is run, as any Python program is. It must leave one ``Model`` at its top level,
    or name the one it means ``model``. An ``.apm`` file is only ever read.
    """
    if not isinstance(source, (str, os.PathLike)):
        raise ModelError(f"lb.load takes a ready-made model's name or a path, not {source!r:.60}.")
    if isinstance(source, str) and source in READY_MADE:
        return READY_MADE[source]()
    path = expanded(source)
    if not path.suffix:
        raise ModelError(
            f"Unknown ready-made model {str(source)!r}. {suggestion(source, READY_MADE)}"
        )
    if path.suffix.lower() not in _READERS:
        raise ModelError(f"Cannot read {path}: a model file ends in one of {listing(_READERS)}.")
    if not path.is_file():
        raise ModelError(f"The model file {path} does not exist.")
    return _READERS[path.suffix.lower()](path)


def _run_python(path: Path) -> Model:
    try:
        names = runpy.run_path(str(path), run_name="lobatto_model")
    except SyntaxError as error:
        raise ModelError(f"{error.filename or path}, line {error.lineno}: {error.msg}.") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(error, LobattoError) else f"{type(error).__name__}: "
        raise ModelError(f"{path}{''.join(lines[-1:])}: {kind}{error}") from error
    models = {name: value for name, value in names.items() if isinstance(value, Model)}
    if "model" in models:
        return models["model"]
    if len({id(model) for model in models.values()}) == 1:
        return next(iter(models.values()))
    found = f"several models, {listing(models)}" if models else "no model"
    raise ModelError(f"{path} defines {found}. Write model = lb.Model(...) at its top level.")


_READERS: dict[str, Callable[[Path], Model]] = {".py": _run_python, ".apm": read_apm}
