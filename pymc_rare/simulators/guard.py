"""End a child process, with all that it started, when its parent or its run has ended, even by a kill.

As a script, ``guard.py PARENT LEASE COMMAND...`` runs a command under that watch. It imports only the standard library,
so that it starts at once.
"""

import os
import signal
import subprocess
import sys
import threading
import time

POLL_SECONDS = 0.05


def watch(parent: int, lease: str) -> None:
    """Start a thread that kills this process's group once the parent or the file ``lease`` is gone."""

    def wait() -> None:
        while os.getppid() == parent and (not lease or os.path.exists(lease)):
            time.sleep(POLL_SECONDS)
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


if __name__ == "__main__":
    watch(int(sys.argv[1]), sys.argv[2])
    code = subprocess.call(sys.argv[3:])
    sys.exit(code if code >= 0 else 128 - code)  # A signal is reported as a shell would.
