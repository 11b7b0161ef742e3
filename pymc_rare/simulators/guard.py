"""End a child process, with all that it started, when its caller or its run has ended, even by a kill.

As a script, ``guard.py CALLER LEASE COMMAND...`` runs a command under that watch. It imports only the standard library,
so that it starts at once.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable

POLL_SECONDS = 0.05
#: The exit code if the command could not be started, as in a shell.
NOT_STARTED = 127
#: The script removes this file from its folder as it starts the command. If it stays, the command never ran.
NOT_STARTED_FILE = ".pymc-rare-not-started"

if sys.platform == "win32":
    import _winapi

    def _life_of(caller: int) -> Callable[[], bool]:
        """Return a test of whether the caller still runs. On Windows, a process keeps the id of a dead parent."""
        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, caller)
        return lambda: _winapi.WaitForSingleObject(handle, 0) == _winapi.WAIT_TIMEOUT

    def _kill_all() -> None:
        subprocess.call(["taskkill", "/F", "/T", "/PID", str(os.getpid())])

else:

    def _life_of(caller: int) -> Callable[[], bool]:
        """Return a test of whether the caller still runs. It is not the parent if ``python`` is a launcher."""
        if os.getppid() == caller:
            return lambda: os.getppid() == caller
        return lambda: _is_running(caller)

    def _kill_all() -> None:
        os.killpg(os.getpgrp(), signal.SIGKILL)  # Each call has a group of its own.


def _is_running(pid: int) -> bool:
    """Tell whether a Unix process runs. One that has ended is listed, in state Z, until its parent waits for it."""
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return not file.read().rpartition(b") ")[2].startswith(b"Z")
    except OSError:
        return True


def watch(caller: int, lease: str) -> None:
    """Start a thread that kills this process and all that it started once the caller or the ``lease`` is gone."""
    is_alive = _life_of(caller)

    def wait() -> None:
        while is_alive() and (not lease or os.path.exists(lease)):
            time.sleep(POLL_SECONDS)
        try:
            _kill_all()
        finally:
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


if __name__ == "__main__":
    try:
        watch(int(sys.argv[1]), sys.argv[2])
        if os.path.exists(NOT_STARTED_FILE):
            os.remove(NOT_STARTED_FILE)
        code = subprocess.call(sys.argv[3:])
    except Exception as error:
        print(f"The program could not be started: {type(error).__name__}: {error}", file=sys.stderr)
        code = NOT_STARTED
    if code < 0:
        code = 128 - code  # A signal is reported as a shell would.
    sys.exit(code if code < 2**31 else code - 2**32)  # Windows' codes are unsigned, but Python exits with a signed one.
