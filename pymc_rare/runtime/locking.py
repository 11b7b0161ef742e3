"""Keep a checkpoint to one run at a time.

The lock is the operating system's, on an empty file beside the checkpoint, so it ends with its process. ``filelock``
keeps forked children from holding it.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock


@contextmanager
def locked(checkpoint: str | os.PathLike[str] | None) -> Iterator[None]:
    """Refuse a checkpoint that another thread or process is using, and otherwise hold it. None needs no lock."""
    with ExitStack() as stack:
        if checkpoint is not None:
            _acquire(Path(checkpoint).expanduser().resolve(), stack)
        yield


def _acquire(checkpoint: Path, stack: ExitStack) -> None:
    path = checkpoint.with_name(f".{checkpoint.name}.lock")
    try:
        # A "soft" lock is only the existence of a file, which a killed run would leave behind.
        stack.enter_context(filelock.FileLock(path, blocking=False, fallback_to_soft=False))
    except filelock.Timeout:
        raise RuntimeError(
            f"The checkpoint {checkpoint} is in use by another run, and was left untouched. Wait for that run to end, "
            "or give each run a file of its own."
        ) from None
    except OSError as error:
        message = (
            f"The checkpoint {checkpoint} cannot be locked ({error}). The run goes on, but a second run on this file "
            "would not be refused. Start none, or keep the file on a disk that has locks."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    else:
        stack.callback(_remove, path)  # This comes before the release, after which the file may be another run's.


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows cannot remove an open file. There, filelock removes it on release.
        path.unlink()
