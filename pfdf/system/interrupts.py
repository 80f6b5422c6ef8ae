"""Ctrl-C while a command starts. This is loaded before the signal is handled, so it imports nothing slow."""

import signal


def let_ctrl_c_kill() -> None:
    """Have Ctrl-C end the process at once and silently, unless it is ignored. Use this while nothing needs undoing."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
