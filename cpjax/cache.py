"""JAX's persistent store of compiled programs, in the user's cache folder."""

import os
import sys
from pathlib import Path

from cpjax.errors import InputError
from cpjax.files import require_writable

_is_in_use = False


def is_in_use() -> bool:
    """Whether this process has asked for the cache."""
    return _is_in_use


def _user_folder() -> Path:
    if own := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(own)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def use_compilation_cache() -> None:
    """Keep compiled programs between processes, as the command line does.

    JAX's own settings take precedence: ``JAX_COMPILATION_CACHE_DIR`` moves the folder, and
    ``JAX_ENABLE_COMPILATION_CACHE=false`` turns it off. So does a folder that cannot be written.
    """
    global _is_in_use
    _is_in_use = True
    options = {"jax_persistent_cache_min_compile_time_secs": 0.0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            require_writable(folder := _user_folder() / "cpjax")
        except (InputError, RuntimeError):  # the second is for a user with no home
            return
        options |= {"jax_compilation_cache_dir": str(folder)}
    for name, value in options.items():
        # JAX reads these when it is imported, and so do the processes that this one starts.
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name, value)
