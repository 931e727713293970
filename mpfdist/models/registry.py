"""The list of every kind of model that a job can ask for."""

from mpfdist.models.combining.ensemble import Ensemble
from mpfdist.models.learner import Learner
from mpfdist.models.protocol import Model
from mpfdist.models.reference.climatology import Climatology
from mpfdist.models.reference.naive import Flatline, SeasonalNaive
from mpfdist.models.smooth.model import Smooth

KINDS: tuple[type[Model], ...] = (
    Ensemble,
    Flatline,
    SeasonalNaive,
    Climatology,
    Learner,
    Smooth,  # It comes last, since it is what a table is when it asks for no other kind.
)
