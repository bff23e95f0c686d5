"""Later stages: from their declarations to a term of the first stage, and the way back."""

from .observe import check_stage, observed_entries, observed_items
from .recourse import compile_recourse

__all__ = ["check_stage", "compile_recourse", "observed_entries", "observed_items"]
