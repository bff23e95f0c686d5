"""What a block is asked, and what it answers."""

import math
from typing import Any, NamedTuple

from .._program import Array


class Query(NamedTuple):
    """What a sweep asks of every block. Without `exact` the continuous relaxation may answer.

    `slack` is how far a bound may fall short of the minimum. `costless` drops the block's own cost. With
    `quick` a short search will do, however far its bound falls short.
    """

    prices: Array
    exact: bool = True
    slack: float = 0.0
    costless: bool = False
    quick: bool = False


class Reply(NamedTuple):
    """A block's answer. `bound` is at most the priced minimum.

    The bound is infinite if the block is infeasible, and minus infinite if it is unbounded along `ray`. `point` is
    None if nothing beats the known value. It has the block's own `cost`, and may be fractional unless `integral`.
    """

    bound: float
    point: Any = None
    cost: float = math.inf
    integral: bool = True
    ray: Any = None
