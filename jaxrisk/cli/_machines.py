"""The cores of this machine, and the other processes of a run."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Iterator

from jaxrisk.cli import _terminal

_HEARTBEAT_SECONDS = 30
_MOST_CORES = 16  # Each takes its own part of a chunk, and small parts are not worth it.


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return min(count or 1, _MOST_CORES)


@contextlib.contextmanager
def joined(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> Iterator[None]:
    if (coordinator, processes, process_id) == (None, None, None):
        yield
        return
    if coordinator is None or processes is None or process_id is None:
        raise ValueError("Give --coordinator, --processes and --process-id together.")
    if not re.fullmatch(r"\S+:\d+", coordinator):
        raise ValueError(f"--coordinator is {coordinator}; give HOST:PORT.")
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id is {process_id}; give 0 to {processes - 1}.")
    import jax

    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        coordinator_bind_address=coordinator,
    )
    try:
        with contextlib.redirect_stdout(io.StringIO() if process_id else sys.stdout):
            yield
    except (ValueError, OSError) as error:
        # A normal exit would wait for the other processes, which may be gone.
        _terminal.complain("Error", str(error))
        sys.stderr.flush()
        os._exit(1)
