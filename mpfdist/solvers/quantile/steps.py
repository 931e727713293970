"""The parts of screening that can be compiled, in plain NumPy. `compiled_steps` has their counterparts."""

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import Operator, cell_operator
from mpfdist.solvers.quantile.fixed_signs import FixedSigns
from mpfdist.solvers.quantile.interior_point import Optimum
from mpfdist.solvers.quantile.working_residuals import WorkingResiduals
from mpfdist.solvers.regressors import Regressors


class Steps:
    residuals: type[WorkingResiduals] = WorkingResiduals
    signs: type[FixedSigns] = FixedSigns

    def operator(self, Z: Regressors, H: Array, cells: Array) -> Operator:
        """Return the operator on a working set."""
        return cell_operator(Z, H, cells)

    def only_optimum(
        self,
        A: Operator,
        y: Array,
        w: Array,
        b: Array,
        level: float,
        *,
        gap: float,
        tolerance: float,
        ridge: Array | None,
    ) -> Optimum | None:
        """Return what `interior_point` would, if there is a quicker way to it."""
        return None
