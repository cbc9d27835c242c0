"""Compiled programs on disk, found by name.

JAX's persistent cache finds a program by its text, so a warm start still traces it for seconds.
A built-in program is fixed by its name, its shapes and the source of cpjax, so this skips that.
"""

import hashlib
import os
import pickle
import platform
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax import monitoring
from jax.experimental import serialize_executable

from cpjax.cache import is_in_use
from cpjax.files import atomic_path

_thread = threading.local()


def _note_reuse(event: str, **_: Any) -> None:
    if event.endswith("/cache_hits"):
        _thread.reused = True


monitoring.register_event_listener(_note_reuse)


@cache
def source_hash() -> str:
    """A digest of cpjax's source."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:16]


@cache
def _installation() -> bytes:
    """All else that a program depends on. The host's name stands for its processor."""
    libraries = [version(name) for name in ("jax", "jaxlib", "blackjax", "optax", "numpy")]
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("JAX", "XLA")))
    host = platform.node(), platform.machine(), platform.python_version()
    return repr((source_hash(), libraries, variables, host)).encode()


def path_for(*identity: Any) -> Path | None:
    """Where a program belongs, or None if there is no cache."""
    values = jax.config.values
    folder, is_on = values["jax_compilation_cache_dir"], values["jax_enable_compilation_cache"]
    if not (is_in_use() and folder and is_on) or jax.default_backend() != "cpu":
        return None
    text = re.sub(r" at 0x\w+", "", repr(identity)).encode()
    return Path(folder, "programs", hashlib.sha256(_installation() + text).hexdigest())


def load(path: Path, arguments: tuple[Any, ...]) -> tuple[Any, Any] | None:
    """The program and the shapes of its results. A file that is of no use counts as none."""
    with suppress(Exception):
        payload, structure, forms = pickle.loads(path.read_bytes())
        inputs = jax.tree.structure((arguments, {}))
        program = serialize_executable.deserialize_and_load(payload, inputs, structure)
        return program, structure.unflatten([jax.ShapeDtypeStruct(*form) for form in forms])
    return None


def compile_and_store(path: Path, lowered: Any, compile_fn: Callable[[], Any]) -> Any:
    """The program, which is also kept if it would work when loaded.

    One that came from JAX's own cache loses its machine code when it is stored again, and one that
    calls LAPACK relies on its lowering to set that up.
    """
    _thread.reused = False
    program = compile_fn()
    if not _thread.reused and "lapack" not in lowered.as_text():
        with suppress(Exception), atomic_path(path) as temporary:
            payload, _, structure = serialize_executable.serialize(program)
            forms = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(lowered.out_info)]
            temporary.write_bytes(pickle.dumps((payload, structure, forms)))
    return program
