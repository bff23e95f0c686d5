"""Every route. An algorithm may hand over only to one that stands after it."""

from .algorithm import Algorithm
from .benders import Benders
from .column_and_constraint import ColumnAndConstraint
from .cutting_plane import CuttingPlane
from .dual_decomposition import DualDecomposition
from .dual_dynamic_programming import DualDynamicProgramming
from .lagrangian import LagrangianDecomposition
from .monolith import Monolith
from .separable_relaxation import SeparableRelaxation
from .sequential_approximation import SequentialApproximation
from .stage_relaxation import StageRelaxation

ALGORITHMS: tuple[Algorithm, ...] = (
    StageRelaxation(),
    SeparableRelaxation(),
    SequentialApproximation(),
    DualDecomposition(),
    LagrangianDecomposition(),
    Benders(),
    ColumnAndConstraint(),
    CuttingPlane(),
    Monolith(),
    DualDynamicProgramming(),
)
