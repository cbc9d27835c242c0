"""JAX's persistent compilation cache, in a folder that cpjax maintains.

JAX looks a program up by its full text, the devices and the processor, so it never returns a stale
one. But it runs whatever the folder holds, and neither repairs a damaged file nor deletes an old
one. So cpjax uses the folder only if no other user can write to it, records each file's checksum
when a process exits, and at the next start deletes the files that do not match theirs.
"""

import atexit
import os
import stat
import sys
import warnings
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from cpjax.errors import InputError
from cpjax.files import require_writable

# Every process checksums the whole cache, so its size trades start-up time against recompiling.
# This holds about twenty models' programs, which take a few hundredths of a second to check.
MAX_BYTES = 2**26

_ENTRIES, _CHECKSUM = "*-cache", ".crc32"


def _user_folder() -> Path:
    """The folder in which this platform keeps the user's caches, such as ``~/.cache``."""
    if own := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(own)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    """Whether only this user can write to a folder. On Windows that is assumed."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(content: bytes) -> bytes:
    return b"%d" % zlib.crc32(content)


def _checksum_path(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM)


def _prune(folder: Path) -> None:
    """Delete damaged or unfinished cache entries, and then the oldest ones beyond `MAX_BYTES`."""
    intact = {}
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError):
            if _checksum_path(entry).read_bytes() == _checksum(entry.read_bytes()):
                intact[entry] = entry.stat()
    kept, total = set(), 0
    for entry in sorted(intact, key=lambda each: -intact[each].st_mtime):
        total += intact[entry].st_size
        kept |= {entry, _checksum_path(entry)} if total <= MAX_BYTES else set()
    for path in {*folder.glob(_ENTRIES), *folder.glob(f"*{_CHECKSUM}")} - kept:
        path.unlink(missing_ok=True)


def _record_checksums(folder: Path) -> None:
    """Write a checksum file for each cache entry that has none, and that decompresses.

    An entry may have been cut short by a full disk, or another process may still be writing it.
    """
    if "jax" not in sys.modules:
        return
    from jax._src.compilation_cache import decompress_executable

    for entry in folder.glob(_ENTRIES):
        with suppress(Exception):  # Each compression library has an error of its own.
            if not _checksum_path(entry).exists():
                decompress_executable(content := entry.read_bytes())
                _checksum_path(entry).write_bytes(_checksum(content))


@cache
def _open_folder() -> Path | None:
    """Create and prune the cache folder, and return it. Return None if it cannot be used."""
    try:
        folder = _user_folder() / "cpjax" / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        require_writable(folder)
        if not _is_private(folder):
            warnings.warn(
                f"Compiled programs are not kept, because others can write into {folder}. Delete "
                "that folder.",
                stacklevel=3,
            )
            return None
        _prune(folder)
    except (InputError, OSError, RuntimeError):  # RuntimeError means no home folder.
        return None
    # An entry that cannot be read or written costs only time, and the next start deletes it.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    atexit.register(_record_checksums, folder)
    return folder


def use_compilation_cache() -> None:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    Call this before the first fit. The command line does so itself. Programs go in
    ``cpjax/compiled`` under the user's cache folder, such as ``~/.cache``, and the oldest are
    deleted once there are 64 MiB. The call sets JAX's cache options for this process and for any
    that it starts.

    JAX's environment variables take precedence. ``JAX_COMPILATION_CACHE_DIR`` names another folder,
    which cpjax neither checks nor prunes, and ``JAX_ENABLE_COMPILATION_CACHE=false`` turns the
    cache off. The cache also stays off if the default folder cannot be written, or, with a warning,
    if other users can write to it.

    Examples
    --------
    >>> import cpjax
    >>> cpjax.use_compilation_cache()  # doctest: +SKIP
    """
    options: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0.0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        if (folder := _open_folder()) is None:
            return
        options["jax_compilation_cache_dir"] = str(folder)
    for name, value in options.items():
        # JAX reads the environment on import, so this also reaches child processes.
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name, value)
