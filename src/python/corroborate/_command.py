"""The `corroborate` command that the wheel installs."""

import os
import signal
import sys
from typing import NoReturn

from corroborate import _native


def main(program: str | None = None) -> NoReturn:
    # The command handles this signal itself, and would pass it on to Python's handler too.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Threads that wait for a lost peer must not hold the exit up.
    os._exit(_native.run_command(os.path.abspath(program or sys.argv[0]), ["corroborate", *sys.argv[1:]]))
