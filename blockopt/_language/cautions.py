"""The warnings of a solve."""

import warnings

from .._compiler.compiled import Compiled
from .._compiler.misreadings import ignored_values

_MOST_WARNINGS = 8  # of misreadings, at one solve


def warn_of(compiled: Compiled, stacklevel: int) -> None:
    """Warn of probable misreadings, and of badly scaled data."""
    messages = (compiled.misreadings + ignored_values(compiled.uncertains))[:_MOST_WARNINGS]
    if complaints := compiled.complaints:
        others = f" So it is in {len(complaints) - 1} more; explain() lists them." if complaints[1:] else ""
        messages.append(
            f"Badly scaled data can cost accuracy and time. {complaints[0]} "
            f"Choose units that bring these numbers closer, or a smaller big-M.{others}"
        )
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel)
