"""Benders decomposition of a stochastic program."""

from .cutting_plane import CuttingPlane


class Benders(CuttingPlane):
    """The L-shaped method (Benders 1962; Van Slyke and Wets 1969).

    The master holds the first stage. Each scenario's duals at its solution y give the cut
    `cost(x) >= cost(y) + slope @ (x - y)`. Integer recourse adds the cuts of Laporte and Louveaux (1993).
    """

    name = "benders"
    subject = "later stage over scenarios"
