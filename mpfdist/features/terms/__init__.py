"""A model's predictors. Each kind of term is a module, and a key of `Predictors`."""

from collections.abc import Mapping

from mpfdist.features.terms.base import Offsets, Term, Terms
from mpfdist.features.terms.calendar import Calendar
from mpfdist.features.terms.growth import GrowthRates
from mpfdist.features.terms.lags import Lags
from mpfdist.features.terms.panel import PanelMeans
from mpfdist.spec.values import Section

__all__ = ["Predictors", "Term"]


class Predictors(Section):
    lags: Lags = Lags({})
    """The predictors: steps before the origin, by signal."""
    panel: PanelMeans = PanelMeans({})
    """Lags of a signal's mean over all series, by signal."""
    growth: GrowthRates = GrowthRates({})
    """Growth rates over these numbers of steps, ending at the signal's smallest lag, by signal."""
    calendar: Calendar | None = None
    """Terms of the origin's date."""

    def asked_for(self) -> dict[str, Terms]:
        """The keys above that are set."""
        fields = Predictors.model_fields
        return {key: getattr(self, key) for key, field in fields.items() if getattr(self, key) != field.default}

    @property
    def predictors(self) -> tuple[str, ...]:
        """The signals that predictors are made from."""
        return tuple(dict.fromkeys(signal for terms in self.asked_for().values() for signal in terms.signals()))

    def terms(self, delays: Mapping[str, int]) -> tuple[Term, ...]:
        """`delays` are added to the lags of the signals that they name."""
        offsets = Offsets(delays, {signal: lags[0] for signal, lags in self.lags.root.items()})
        return tuple(term for terms in self.asked_for().values() for term in terms.terms(offsets))
