"""Kernels, likelihoods and models from a user's own file, named as ``path/to/file.py:name``."""

import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from cpjax.errors import InputError, unknown

_loaded: set[str] = set()


def is_reference(name: object) -> bool:
    """Whether a name points into a file."""
    return isinstance(name, str) and (name.endswith(".py") or ".py:" in name)


def load_reference(reference: str) -> Any:
    """Run the file, as an import would, and return the object of that name."""
    file, colon, name = reference.rpartition(":")
    if not colon or not file.endswith(".py"):
        raise InputError(f"Say which name in {reference} to use, as in {reference}:name.")
    module = _load_module(Path(file).expanduser())
    if not hasattr(module, name):
        raise unknown(f"name in {file}:", name, (n for n in vars(module) if not n.startswith("_")))
    return getattr(module, name)


def _load_module(path: Path) -> ModuleType:
    """One module for each content of a file, so that its model and kernel share their classes."""
    import jax

    try:
        source, path = path.read_bytes(), path.resolve()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    name = f"cpjax_prototype_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    _loaded.add(str(path))
    sys.path.append(str(path.parent))  # for the files beside it
    try:
        with jax.enable_x64(True):  # or its constants would be rounded to float32
            exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        del sys.modules[name]
        raise InputError(blame(error) or f"{path.name}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    return module


def blame(error: BaseException) -> str | None:
    """The error with its line in a user's file, if it passed through one."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((str(error.filename), error.lineno))
    for file, line in reversed(places):
        if file in _loaded:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            return f"{Path(file).name}, line {line}: {kind}{error}"
    return None
