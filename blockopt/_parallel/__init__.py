"""Where oracles run: on threads, or on a Dask cluster."""

from .threads import Threads, abandonable, executor_of

__all__ = ["Threads", "abandonable", "executor_of"]
