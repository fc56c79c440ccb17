"""Works out what is true from many unreliable reports, using the social graph between the reporters.

Start with `corroborate.infer`. `corroborate.aggregation` has classes with crowd-kit's interface.
"""

import importlib
from typing import TYPE_CHECKING

from corroborate._errors import CorroborateWarning, Error, InputError, SettingsError, StorageError
from corroborate._native import __version__

__all__ = [
    "AgentExplanation",
    "BlocExplanation",
    "CorroborateWarning",
    "Error",
    "Explanation",
    "Fit",
    "InputError",
    "SettingsError",
    "StorageError",
    "__version__",
    "aggregation",
    "infer",
    "load",
    "metrics",
]

if TYPE_CHECKING:
    from corroborate import aggregation, metrics
    from corroborate._case_files import AgentExplanation, BlocExplanation
    from corroborate._fit import Explanation, Fit, infer, load
else:
    # Every rank of the command imports this package, and must not pay for pandas and Arrow.
    def __getattr__(name: str) -> object:
        if name in ("aggregation", "metrics"):
            return importlib.import_module(f"corroborate.{name}")
        if name in __all__:
            return getattr(importlib.import_module("corroborate._fit"), name)
        raise AttributeError(f"module 'corroborate' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
