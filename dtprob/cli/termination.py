"""Ending promptly on a signal, without leaving a half-written file behind.

Outputs are written as drafts in scratch folders, which `TEMPORARY_FOLDERS` lists, and renamed when complete.
Normally a signal raises an exception, and each write
removes its own draft. But Python runs a handler only between its own steps, and a call into LAPACK or XLA can
take long to return. So a watchdog thread removes the drafts and ends the process if it is still running after
a grace period.
"""

import os
import shutil
import signal
import socket
import sys
import threading
import time
from types import FrameType
from typing import NoReturn

from dtprob.media.files.paths import TEMPORARY_FOLDERS

# How long the main thread has to exit by itself after a signal.
GRACE_SECONDS = 2.0
# By the convention of shells, a process that a signal ends exits with this plus the signal's number.
SIGNAL_STATUS = 128


def end_on_signals() -> None:
    """Handle SIGTERM and SIGHUP, unless they are already ignored or handled, and start the watchdog."""
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _exit_by_exception)
    # Python writes each signal's number to this socket at once, whatever the main thread is doing. That
    # includes Ctrl-C, which has a handler already.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())  # detached, so that it stays open when `sender` is collected
    threading.Thread(target=_watchdog, args=(receiver,), daemon=True).start()


def _exit_by_exception(number: int, _: FrameType | None) -> NoReturn:
    # Leaving by an exception lets a write in progress remove its draft.
    sys.exit(SIGNAL_STATUS + number)


def _watchdog(receiver: socket.socket) -> NoReturn:
    """Wait for a signal and then for the grace period, remove the drafts, and end the process."""
    number = receiver.recv(1)[0]
    time.sleep(GRACE_SECONDS)
    for folder in list(TEMPORARY_FOLDERS):
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(SIGNAL_STATUS + number)
