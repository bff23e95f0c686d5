"""Later stages: from their declarations to a term of the first stage, and the way back."""

from .observe import check_stage, observed_entries
from .policy import Scenario
from .recourse import compile_recourse

__all__ = ["Scenario", "check_stage", "compile_recourse", "observed_entries"]
