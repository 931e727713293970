"""The keys that every one of the job's [models.NAME] tables may have. Each kind of model adds its own."""

from mpfdist.spec.options import Calibration
from mpfdist.spec.values import Integers, Names, Section


class ModelSpec(Section):
    extends: str | None = None
    """Another model, whose keys this one starts from. `false` for a key takes it away."""
    recipe: str | None = None
    """A built-in set of keys to start from; `mpfdist recipes` prints them."""
    signals: Names = ()
    """The signals that `"$signals"` stands for, as `"$target"` stands for the target."""
    periods: Integers | None = None
    """The seasons that `"$season"` and `"$long_season"` stand for, in steps. By default the
    [grid's](input.md#times)."""
    calibration: Calibration | None = None
    """Conformal calibration of the quantiles."""

    def calibrated_by(self, method: str) -> Calibration | None:
        return self.calibration if self.calibration and self.calibration.method == method else None
