"""Noticing that a user's code has changed since it was compiled, as it does all day in a notebook.

JAX and the `Compiler` find a program by the identity of its functions, but a function computes
something else once a variable that it reads has changed. So a user's code is shown to `watch`
wherever cpjax accepts it, and if any of it has changed, every compiled program is forgotten.
"""

import hashlib
import threading
from collections.abc import Hashable
from typing import Any, TypeVar

import jax

from cpjax.digests import code_digest
from cpjax.numerics.compiler import forget_programs
from cpjax.numerics.devices import available_devices

Code = TypeVar("Code")

# Each new object costs a digest of all the others, so with this many, cpjax starts afresh.
_MAX_WATCHED = 256

_watched: dict[int, tuple[Any, str]] = {}
_traced: dict[Hashable, str] = {}
_lock = threading.RLock()


def _forget() -> None:
    _watched.clear()
    _traced.clear()
    forget_programs()


def watch(code: Code) -> Code:
    """Return a user's code, after forgetting all programs if it or any other has changed."""
    with _lock:
        digest = code_digest(code)
        if id(code) in _watched:
            is_stale = _watched[id(code)][1] != digest
        else:
            # A new object can hold old functions, as each instance of a model does.
            is_stale = len(_watched) >= _MAX_WATCHED or any(
                code_digest(other) != before for other, before in _watched.values()
            )
        if is_stale:
            _forget()
        _watched[id(code)] = code, digest
    return code


def traced_digest(target: Any) -> str:
    """Hash what a target's functions compute, and forget all programs if that has changed.

    This sees what `watch` cannot, such as a file or an environment variable that a density reads.
    """

    def at_a_draw(target: Any) -> Any:  # A new function, so that JAX traces it anew.
        position = target.sample_prior(jax.random.key(0))
        return target.logdensity(position), target.observe(position)

    text = jax.jit(at_a_draw).lower(target).as_text()
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    leaves, structure = jax.tree.flatten(target)
    form = structure, tuple(map(jax.typeof, leaves)), available_devices()[0].platform
    with _lock:
        if _traced.get(form, digest) != digest or len(_traced) >= _MAX_WATCHED:
            _forget()
        _traced[form] = digest
    return digest
