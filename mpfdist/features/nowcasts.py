"""A nowcast learns how values are revised, so only the rows that have seen a revision can train it."""

from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.parameters import FrameParameters
from mpfdist.features.past import Past
from mpfdist.features.reported import Reported
from mpfdist.features.terms.baseline import BaselineTerm
from mpfdist.features.training_set import TrainingSet
from mpfdist.messages import listing

_REVISIONS_NEEDED = 5  # A nowcast needs this many cells for each coefficient, apart from a baseline's.


def nowcasts(parameters: FrameParameters) -> Array:
    """Return the positions of the aheads whose targets have been reported already."""
    return np.flatnonzero(np.array(parameters.aheads) <= -(parameters.delay(parameters.spec.target) or 0))


def revisable_rows_needed(parameters: FrameParameters) -> int:
    return _REVISIONS_NEEDED * (1 + sum(not isinstance(term, BaselineTerm) for term in parameters.columns.terms))


def is_revisable(training: TrainingSet, past: Reported, target: str) -> Array:
    origins = training.rows.origins
    revisable = ~training.borrowed & (origins < past.known.last)
    revisable[revisable] = past.has_versions(target)[origins[revisable] - past.known.first]
    return revisable


def for_nowcasts(training: TrainingSet, past: Past, parameters: FrameParameters) -> TrainingSet:
    """Mask the nowcasts' cells in rows that could not be revised, since those do not show what to expect."""
    target, aheads = parameters.spec.target, np.array(parameters.aheads)
    if not len(reported := nowcasts(parameters)):
        return training
    lags = {term.lag for term in parameters.columns.terms if term.name == target}
    if parameters.columns.baseline:
        lags |= set((-aheads).tolist())
    if not isinstance(past, Reported):
        if not (own := [ahead for ahead in aheads[reported].tolist() if -ahead in lags]):
            return training
        warning = (
            f"at ahead {listing(own)} the target is its own predictor, so the forecast is the value as it stands, "
            'blurred by the curve over the other aheads; train_on = "reported" allows for its revisions'
        )
        return replace(training, warnings=(warning,))
    if unseen := [-ahead for ahead in aheads[reported].tolist() if -ahead not in lags]:
        warning = f"the nowcasts do not see the values that they revise; give {target} the lags {listing(unseen)}"
        training = replace(training, warnings=(warning,))
    revisable = is_revisable(training, past, target)
    if (parameters.revisable_rows or np.count_nonzero(revisable)) < revisable_rows_needed(parameters):
        warning = "there are too few past versions to learn the nowcasts' revisions from"
        return replace(training, warnings=(*training.warnings, warning))
    Y = training.Y.copy()
    Y[np.ix_(~revisable, reported)] = np.nan
    return replace(training, Y=Y)
