"""Digests of a user's code, by which cpjax tells whether it is still the same code.

A digest covers everything that an object can reach: its state, as `pickle` would save it, and for a
function its compiled code and every variable that the code reads. Nothing is left out on a guess
that it does not matter, so a digest changes more often than the results would, and not less often.
"""

import copyreg
import dis
import hashlib
import importlib.util
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, Literal

import numpy as np

UNREADABLE = "unreadable"
"""The start of the digest of code that reaches an object with no state to read, such as a lock."""

# Code in these packages is known by its name, since stored work records the libraries' versions.
_LIBRARIES = {"blackjax", "cpjax", "jax", "jaxlib", "numpy", "optax", "pandas", "scipy"}
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_ATOMS = (type(None), bool, int, float, complex, str, bytes)
_METHODS = (FunctionType, property, staticmethod, classmethod)
# These add nothing to the function inside them, and `pickle` would save no more than its name.
_WRAPPERS = {"PjitFunction", "_lru_cache_wrapper", "staticmethod", "classmethod"}
# SciPy's distributions all hold this generator, which starts differently in every process.
_GLOBAL_GENERATOR = np.random.random.__self__  # pyright: ignore[reportFunctionMemberAccess]


def code_digest(code: Any) -> str:
    """Hash a function, class or object with all that it reaches.

    If some of that cannot be read, the digest is one that matches no other.
    """
    try:
        return _hash(code, {})
    except Exception:  # Any object may be reachable, and may raise anything when it is pickled.
        return f"{UNREADABLE} {uuid.uuid4().hex}"


def _hash(value: Any, seen: dict[int, tuple[int, Any]]) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, seen):
        digest.update(part if isinstance(part, bytes) else f"{part}\0".encode())
    return digest.hexdigest()[:16]


def _parts(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[str | bytes]:
    """Yield what is hashed for a value. `seen` numbers the objects so far, which breaks cycles."""
    if type(value) in _ATOMS:
        yield repr(value)
    elif type(value) is np.ndarray and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}", value.tobytes())
    elif isinstance(value, set | frozenset):
        yield from sorted(_hash(item, dict(seen)) for item in value)
    elif id(value) in seen:
        yield f"object {seen[id(value)][0]}"
    else:
        # Whether equal tuples are one object is up to the interpreter, so they are not numbered.
        if not isinstance(value, tuple):
            seen[id(value)] = len(seen), value  # The reference stops the id from being reused.
        contents = _contents(value)
        yield f"{type(value).__name__} of {len(contents)}"
        for each in contents:
            yield from _parts(each, seen)


def _contents(value: Any) -> list[Any]:
    """List the values that an object's behaviour depends on."""
    if type(value) in (tuple, list):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, ModuleType):
        return [value.__name__, *_of_namespace(value.__name__, vars(value))]
    if isinstance(value, type):
        return [value.__name__, value.__bases__, *_of_namespace(value.__module__, vars(value))]
    if value is _GLOBAL_GENERATOR:
        return []
    if type(value).__name__ in _WRAPPERS:
        return [value.__wrapped__]
    return _pickled(value)


def _pickled(value: Any) -> list[Any]:
    """What `pickle` would save of an object, less the values of its cached properties."""
    reduce: Callable[[Any], Any] | None = copyreg.dispatch_table.get(type(value))
    reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if len(parts) > 2 and type(parts[2]) is dict:
        parts[2] = {
            name: each
            for name, each in parts[2].items()
            if not isinstance(getattr(type(value), str(name), None), cached_property)
        }
    return parts


def _of_function(function: FunctionType) -> list[Any]:
    code, module = function.__code__, function.__globals__.get("__name__", "")
    # Even a library's function may close over the user's code, as a tempered builder's does.
    closure = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    if _origin(module) == "library":
        home = function.__module__  # A decorator copies this from the function that it wraps.
        is_named = getattr(sys.modules.get(home), function.__name__, None) is function
        is_named = is_named and _origin(home) == "library"
        return [module, function.__qualname__, *(() if is_named else closure)]
    scope = function.__globals__
    variables = {name: scope[name] for name in _names(code, "GLOBAL", "LOAD_NAME") if name in scope}
    imports = [_imported(name) for name in _names(code, "IMPORT_NAME")]
    own = [code, function.__defaults__, function.__kwdefaults__, vars(function), closure]
    return [*own, imports, *_of_namespace(module, variables)]


def _is_filled(cell: Any) -> bool:
    return cell != type(cell)()


@lru_cache(maxsize=2**10)
def _names(code: CodeType, *operations: str) -> list[str]:
    """The names in a function, and in those inside it, that these kinds of operation look up.

    `co_names` would be plainer, but it has the attributes too: with ``data.values`` in a prior,
    every assignment to a variable ``values`` would count as an edit.
    """
    names = []
    for each in dis.get_instructions(code):
        if any(kind in each.opname for kind in operations):
            names.append(each.argval)
        elif isinstance(each.argval, CodeType):
            names += _names(each.argval, *operations)
    return names


def _imported(module: str) -> list[Any]:
    """What counts of a module that a function imports in its body, and so may not have yet."""
    spec = _spec(module)
    is_own = spec and spec.origin and _origin_of_file(spec.name, spec.origin) == "own"
    return [_sources(module), importlib.import_module(module) if is_own else None]


def _of_namespace(module: str, members: Mapping[str, Any]) -> list[Any]:
    """What counts of the variables of a module, or of a class or function that it defines.

    An installed package is full of caches and registries, so it is known by its source files and by
    such plain values as a user might set.
    """
    if (origin := _origin(module)) == "library":
        return [module]
    members = {
        name: each
        for name, each in members.items()
        if name != "_abc_impl" and (not name.startswith("__") or isinstance(each, _METHODS))
    }
    if origin == "own":
        return [members]
    plain = {n: x for n, x in members.items() if type(x) in (*_ATOMS, np.ndarray) and n[0] != "_"}
    return [module, _sources(module), plain]


def _origin(module: str) -> Literal["library", "installed", "own"]:
    """Whether a module is one that cpjax is built on, another installed one, or the user's."""
    if module == "__main__":
        return "own"
    package = module.partition(".")[0]
    return _origin_of_file(package, getattr(sys.modules.get(package), "__file__", None) or "")


def _origin_of_file(package: str, file: str) -> Literal["library", "installed", "own"]:
    if package in _LIBRARIES:
        return "library"
    if "site-packages" in file or "dist-packages" in file:
        return "installed"
    is_standard = package in sys.stdlib_module_names and (
        not file.endswith(".py") or file.startswith(_STANDARD_LIBRARY)
    )
    return "library" if is_standard else "own"


def _spec(module: str) -> ModuleSpec | None:
    """Find the package that a module is in, without importing it."""
    try:
        return importlib.util.find_spec(module.partition(".")[0])
    except (ImportError, ValueError):
        return None


def _sources(module: str) -> list[bytes]:
    """A hash of each source file in a module's package, if there is one and it is no library."""
    spec = _spec(module)
    if spec is None or spec.origin is None or _origin_of_file(spec.name, spec.origin) == "library":
        return []
    file = Path(spec.origin)
    files = sorted(file.parent.rglob("*.py")) if spec.submodule_search_locations else [file]
    return [_file_hash(each, each.stat().st_ctime_ns) for each in files]


@lru_cache(maxsize=2**14)
def _file_hash(file: Path, _changed: int) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()
