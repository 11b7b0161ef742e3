"""Tell a fault of the machine, or of this package, from a failure of the simulator.

A failure says something about the call's input, and ``on_error`` turns it into a verdict. A fault does not, so it stops
the run and is never stored. An exception is marked as a fault by a note, which keeps its type and goes with it from
one process to another.
"""

import os
import re
import signal
import subprocess
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

Error = TypeVar("Error", bound=BaseException)

_MARK = "This stops the run, and is not counted or stored as a failed call."
#: Said of a fault that is known only by its words, which may have another meaning.
WAY_OUT = "If the call's input is the cause instead, catch the error in your function or script, and return NaN."

_FREE_MEMORY = "The machine is out of memory: give the run more, or make fewer calls at once."
_INSTALL = "A program or a package cannot be started: install it on every machine that makes calls."
_FILE_LIMIT = "A file has passed the largest size that is allowed: raise the limit (ulimit -f)."
_KILLED = (
    "The call was ended from outside, as by a scheduler or for lack of memory: check the job's limits on time and "
    "memory. To limit a call's own time, use timeout=."
)

#: How to mend each fault, and what the system and common libraries say of it, in lower case.
_PHRASES = {
    "The disk is full: free some space. The folders of a program's failed calls are kept, and may be deleted.": (
        "no space left on device",
        "quota exceeded",
        "not enough space on the disk",
        "disk is full",
    ),
    _FILE_LIMIT: ("file too large",),
    _FREE_MEMORY: (
        "cannot allocate memory",
        "memoryerror",
        "out of memory",
        "insufficient memory",
        "insufficient virtual memory",
        "bad_alloc",
        "paging file is too small",
    ),
    _INSTALL: ("modulenotfounderror", "importerror", "error while loading shared libraries", "command not found"),
    "Too many files are open: raise the limit (ulimit -n), or make fewer calls at once.": ("too many open files",),
    "The system has no more processes or threads: raise the limit (ulimit -u), or make fewer calls at once.": (
        "resource temporarily unavailable",
        "can't start new thread",
    ),
    "A file cannot be read or written: check its disk and its permissions.": (
        "read-only file system",
        "input/output error",
        "permission denied",
        "stale file handle",
        "stale nfs file handle",
    ),
    "A server cannot be reached: check that it runs, and that every machine that makes calls can connect to it.": (
        "connection refused",
        "connectionrefusederror",
        "connection timed out",
        "network is unreachable",
        "no route to host",
        "failure in name resolution",
    ),
    "The simulator got no licence: check the licence server, or make fewer calls at once.": (
        "license checkout failed",
        "cannot connect to license server",
        "licensed number of users already reached",
    ),
    "This worker may not start a process. With Dask, set distributed.worker.daemon to False before it starts.": (
        "daemonic processes are not allowed",
    ),
    "An object cannot be sent to another process: define it in a module, or use cores=1 and no timeout.": (
        "picklingerror",
        "cannot pickle",
        "can't pickle",
    ),
}
#: The signals that come from outside, unlike SIGSEGV, SIGABRT or SIGFPE.
_SIGNALS = {
    "SIGKILL": _KILLED,
    "SIGTERM": _KILLED,
    "SIGHUP": _KILLED,
    "SIGINT": _KILLED,
    "SIGXCPU": _KILLED,
    "SIGXFSZ": _FILE_LIMIT,
}
_EXIT_CODES = {
    126: _INSTALL,  # A shell may not run the command.
    127: _INSTALL,  # A shell cannot find it.
    9009: _INSTALL,  # Windows' shell cannot find it.
    0xC0000135: _INSTALL,  # Windows cannot find a DLL.
    0xC000013A: _KILLED,  # Ctrl-C on Windows.
}


def fault(error: Error, remedy: str = "") -> Error:
    """Mark an exception as a fault, and return it. If its cause is a known one, the remedy for that is given."""
    if not is_fault(error):
        _mark(error, remedy)
    return error


@contextmanager
def our_own(remedy: str = "") -> Iterator[None]:
    """Mark whatever this block raises as a fault, since it runs none of the simulator's code."""
    try:
        yield
    except Exception as error:
        fault(error, remedy)
        raise


def is_fault(error: BaseException) -> bool:
    """Tell whether an exception is a fault. One that is known by its cause is marked on the way."""
    if _marked_remedy(error) is not None:
        return True
    for cause in _causes(error):
        remedy = _remedy(cause)
        if remedy is not None:
            _mark(error, remedy)
            error.add_note(WAY_OUT)
            return True
    return False


def remedy_in(text: str) -> str | None:
    """Return the remedy for a fault that a message tells of, in words or by an exit code."""
    lowered = text.lower()
    for remedy, phrases in _PHRASES.items():
        if any(phrase in lowered for phrase in phrases):
            return remedy
    code = re.search(r"exit code (-?\d+)", lowered)
    return _remedy_for_exit(int(code[1])) if code else None


def _remedy_for_exit(code: int) -> str | None:
    """Read a signal both as Python reports it and as a shell does."""
    for name, remedy in _SIGNALS.items():
        number = getattr(signal, name, None)
        if number is not None and code in (-number, 128 + number):
            return remedy
    return _EXIT_CODES.get(code)


def _mark(error: BaseException, remedy: str) -> None:
    error.add_note(f"{_MARK} {remedy}".strip())


def _marked_remedy(error: BaseException) -> str | None:
    for note in getattr(error, "__notes__", ()):
        if note.startswith(_MARK):
            return note.removeprefix(_MARK).strip()
    return None


def _causes(error: BaseException) -> list[BaseException]:
    """Return an exception and those that led to it, but not one that a caller of the run happens to be handling."""
    causes = [error]
    frames: set[FrameType] = set()
    for cause in causes:
        frames.update(frame for frame, _ in traceback.walk_tb(cause.__traceback__))
        earlier = list(cause.exceptions) if isinstance(cause, BaseExceptionGroup) else []
        context = cause.__context__
        was_caught_within = context and context.__traceback__ and context.__traceback__.tb_frame in frames
        if cause.__cause__ is not None:
            earlier.append(cause.__cause__)
        elif context and was_caught_within and not isinstance(context, ImportError):  # Code may do without a package.
            earlier.append(context)
        causes.extend(x for x in earlier if not any(x is known for known in causes))
    return causes


def _remedy(error: BaseException) -> str | None:
    if (remedy := _marked_remedy(error)) is not None:
        return remedy
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, MemoryError):
        return _FREE_MEMORY
    if isinstance(error, subprocess.CalledProcessError):
        return remedy_in(f"exit code {error.returncode}: {error.stderr!r} {error.output!r}")
    if isinstance(error, OSError):
        in_english = os.strerror(error.errno) if isinstance(error.errno, int) else ""  # Windows translates its own.
        return remedy_in(f"{text} {in_english}") or (_INSTALL if _is_from_starting_a_program(error) else None)
    return remedy_in(text)


def _is_from_starting_a_program(error: OSError) -> bool:
    """Tell a missing program from a missing file of results, which is the same exception."""
    codes = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    return subprocess.Popen.__init__.__code__ in codes
