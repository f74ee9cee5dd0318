"""The upkeep of JAX's compilation cache, which JAX itself never mends.

JAX's own cap needs a further package, and a lock that parallel runs would wait for.
"""

import contextlib
import os
import re
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_MOST_BYTES = 10**9
_ENTRY = re.compile(r"(.+)-[0-9a-f]+-cache")
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)':")


def turn_on() -> None:
    """Before JAX is loaded. A folder that the user has named is not trimmed."""
    if _FOLDER not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrisk"
            folder.mkdir(parents=True, exist_ok=True)
            _trim(folder)
        except (OSError, RuntimeError):
            return  # With nowhere to keep a cache, every run compiles.
        os.environ[_FOLDER] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mend(warning: str) -> bool:
    """If JAX warns of a damaged entry, removes it, so that JAX can write it anew.

    The warning names only the function, so that function's other entries go too.
    """
    if not (damaged := _UNREADABLE.match(warning)) or _FOLDER not in os.environ:
        return False
    try:
        paths = [x for x, name in _entries(Path(os.environ[_FOLDER])) if name == damaged[1]]
        for path in paths:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(paths)


def _entries(folder: Path) -> list[tuple[Path, str]]:
    """Each with the name of its function."""
    return [(x, found[1]) for x in folder.iterdir() if (found := _ENTRY.fullmatch(x.name))]


def _trim(folder: Path) -> None:
    used, total = [], 0
    for path, _ in _entries(folder):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            about = path.stat()
            used.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    for _, size, path in sorted(used, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
