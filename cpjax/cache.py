"""JAX's persistent store of compiled programs, in a folder that cpjax looks after.

JAX finds a program by its whole text, the devices and the processor, so it never returns a stale
one. But it runs whatever its folder holds, and neither mends a damaged file nor deletes an old one.
So the folder must be the user's alone, and a file stays only while it has the checksum that it had
when the process that wrote it ended.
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

MAX_BYTES = 2**26  # about twenty models' programs, which take a few hundredths of a second to check

_ENTRIES, _CHECKSUM = "*-cache", ".crc32"


def _user_folder() -> Path:
    if own := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(own)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    """Whether nobody else can put a file there. Windows keeps a user's folders so by itself."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(entry: Path) -> bytes:
    return b"%d" % zlib.crc32(entry.read_bytes())


def _checksum_path(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM)


def _prune(folder: Path) -> None:
    """Delete the entries that are damaged or unfinished, and then the oldest that do not fit."""
    sound = {}
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError):
            if _checksum_path(entry).read_bytes() == _checksum(entry):
                sound[entry] = entry.stat()
    kept, total = set(), 0
    for entry in sorted(sound, key=lambda each: -sound[each].st_mtime):
        total += sound[entry].st_size
        kept |= {entry, _checksum_path(entry)} if total <= MAX_BYTES else set()
    for path in {*folder.glob(_ENTRIES), *folder.glob(f"*{_CHECKSUM}")} - kept:
        path.unlink(missing_ok=True)


def _record_checksums(folder: Path) -> None:
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError), _checksum_path(entry).open("xb") as record:
            record.write(_checksum(entry))


@cache
def _open_folder() -> Path | None:
    """The folder, fit for use, or None if there can be none."""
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
    except (InputError, OSError, RuntimeError):  # the last is for a user with no home
        return None
    atexit.register(_record_checksums, folder)
    return folder


def use_compilation_cache() -> None:
    """Keep compiled programs between processes, as the command line does.

    JAX's own settings take precedence: ``JAX_COMPILATION_CACHE_DIR`` moves the cache to a folder
    that is left to JAX alone, and ``JAX_ENABLE_COMPILATION_CACHE=false`` turns it off. So does a
    folder that cannot be written.
    """
    options: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0.0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        if (folder := _open_folder()) is None:
            return
        options["jax_compilation_cache_dir"] = str(folder)
    for name, value in options.items():
        # JAX reads these when it is imported, and so do the processes that this one starts.
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name, value)
