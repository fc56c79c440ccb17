"""What can go wrong."""

import sys
import warnings
from types import FrameType


class Error(Exception):
    """A run has ended without a result."""


class SettingsError(Error, ValueError):
    """A setting or an argument cannot be used."""


class InputError(Error, ValueError):
    """The data cannot be used."""


class MissingColumnError(InputError, KeyError):
    """A table lacks a column."""

    def __str__(self) -> str:
        # A KeyError would put its message in quotes.
        return str(self.args[0])


class NotFittedError(SettingsError, AttributeError):
    """A class is asked to predict before it is fitted."""


class StorageError(Error, OSError):
    """The operating system has refused something."""


class CorroborateWarning(UserWarning):
    """Something was merged or skipped, or is worth a look."""


def warn(text: str) -> None:
    """Warns at the first caller outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__package__")).partition(".")[0] == "corroborate":
        level, frame = level + 1, frame.f_back
    warnings.warn(text, CorroborateWarning, stacklevel=level)
