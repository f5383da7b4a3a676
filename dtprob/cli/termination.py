"""Ending promptly on a signal, without leaving a draft behind."""

import os
import shutil
import signal
import socket
import sys
import threading
import time
from typing import Any, NoReturn

from dtprob.media.files.paths import DRAFTS

# Python runs a handler only between its own steps. A call into LAPACK or XLA gets this many seconds to
# return.
PATIENCE = 2.0


def end_on_signals() -> None:
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _leave)
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    threading.Thread(target=_watch, args=(receiver,), daemon=True).start()


def _leave(number: int, _: Any) -> NoReturn:
    # Leaving by an exception lets a write in progress remove its draft.
    sys.exit(128 + number)


def _watch(receiver: socket.socket) -> NoReturn:
    number = receiver.recv(1)[0]
    time.sleep(PATIENCE)
    for folder in list(DRAFTS):
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(128 + number)
