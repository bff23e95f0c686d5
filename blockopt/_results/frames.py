"""Results as pandas tables, and pandas tables as realizations. pandas is imported only to make a table."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._compiler.names import entry_name
from .._errors import ModelError
from .._program import Array


def frame(index: str, leading: Mapping[str, Any], arrays: Iterable[tuple[str, Array]] = ()) -> Any:
    """A table of the `leading` columns, and then one for each entry of the named `arrays`.

    The rows lie along each array's first axis. Columns that would share a name are numbered.
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError('to_frame needs pandas. Install it with: pip install "blockopt[pandas]"') from error
    table, arrays = pd.DataFrame(dict(leading)), list(arrays)
    uses, seen, names = Counter([*leading, *(name for name, _ in arrays)]), Counter[str](), []
    for name, values in arrays:
        seen[name] += 1
        names += entry_names(f"{name} #{seen[name]}" if uses[name] > 1 else name, values.shape[1:])
    if names and len(table):
        numbers = np.hstack([values.reshape(len(table), -1) for _, values in arrays])
        table = pd.concat([table, pd.DataFrame(numbers, columns=names)], axis=1)
    return table.rename_axis(index)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [entry_name(name, entry, shape) for entry in range(int(np.prod(shape)))]


def is_table(data: Any) -> bool:
    """Whether `data` is a pandas Series or DataFrame."""
    return hasattr(data, "to_numpy") and hasattr(data, "iloc")


def by_uncertain(table: Any, uncertains: Sequence[Any], stacked: bool) -> dict[Any, Array]:
    """The values in a DataFrame with one row a realization, or without `stacked` in one such row.

    Its labels are the uncertains' names, as `to_frame` writes them. A model's only uncertain needs none.
    """
    if stacked and table.ndim == 1:
        table = table.to_frame()
    if not stacked and table.ndim == 2 and len(table) == 1:
        table = table.iloc[0]
    labels, found = set(table.columns if table.ndim == 2 else table.index), {}
    for uncertain in uncertains:
        names, stack = entry_names(uncertain.name(), uncertain.shape), table.shape[:-1] if stacked else ()
        if labels.issuperset(names) and table.ndim == 1 + stacked:
            values = table[names].to_numpy()
        elif len(uncertains) == 1 and table.size == uncertain.size * np.prod(stack):
            values = table.to_numpy()
        else:
            raise ModelError(
                f"The table does not give {'values' if stacked else 'one value'} for each entry of "
                f"{uncertain.name()}. Label the entries as in {names[0]!r}, or give a dict from each Uncertain "
                "to its values."
            )
        found[uncertain] = values.reshape(stack + uncertain.shape)
    return found
