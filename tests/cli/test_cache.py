"""The compilation cache mends itself, and keeps within its cap."""

import os
import subprocess
import sys

from jaxrisk.cli import _cache

TWICE = """
import pathlib, sys
from jaxrisk import cli

def command(arguments):
    cli._configure_jax()
    import jax

    def solve():
        jax.clear_caches()
        assert jax.jit(lambda x: x + 1)(1) == 2

    solve()
    (entry,) = pathlib.Path(sys.argv[1]).glob("jit__lambda*")
    entry.write_bytes(entry.read_bytes()[:20])
    solve()
    assert entry.stat().st_size > 20

cli._app = command
sys.exit(cli.main([]))
"""


def test_a_damaged_entry_is_written_anew(tmp_path):
    settings = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    done = subprocess.run(
        [sys.executable, "-c", TWICE, str(tmp_path / "jaxrisk")],
        env=settings | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "cache entry" not in done.stderr


def test_the_least_recently_used_entries_go_first(tmp_path, monkeypatch):
    (folder := tmp_path / "jaxrisk").mkdir()
    used = {"jit_f-0a-cache": 3, "jit_f-0b-cache": 1, "jit_g-0c-cache": 2, "notes.txt": 0}
    for name, time in used.items():
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (time, 0))
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    monkeypatch.setattr(_cache, "_MOST_BYTES", 25)
    _cache.turn_on()
    assert {path.name for path in folder.iterdir()} == set(used) - {"jit_f-0b-cache"}
