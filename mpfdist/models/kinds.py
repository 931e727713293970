"""Every kind of model."""

from mpfdist.models.climatology import Climatology
from mpfdist.models.ensemble import Ensemble
from mpfdist.models.kind import Model
from mpfdist.models.learner import Learner
from mpfdist.models.naive import Flatline, SeasonalNaive
from mpfdist.models.smooth import Smooth

KINDS: tuple[type[Model], ...] = (
    Ensemble,
    Flatline,
    SeasonalNaive,
    Climatology,
    Learner,
    Smooth,  # last, since it is what a table is when it asks for no other kind
)
