"""Score patient-reported outcome measures.

The names in `__all__` are the public API. Every module below this one is internal.
"""

from typing import TYPE_CHECKING, Any

from promsync.errors import InputError, InvalidResponseError, PromsyncError
from promsync.version import __version__

if TYPE_CHECKING:
    from promsync.api import Instrument, Result, load_instrument

__all__ = [
    "InputError",
    "Instrument",
    "InvalidResponseError",
    "PromsyncError",
    "Result",
    "__version__",
    "load_instrument",
]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the command line starts quickly."""
    if name in __all__:
        from promsync import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
