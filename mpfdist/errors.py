"""The errors that mpfdist raises on purpose."""


class InputError(ValueError):
    """A bad job or bad input. The message names the cause and the remedy."""


class RunStopped(RuntimeError):
    """A run cannot go on, through no fault of its job. It can be resumed."""


class NotReplaced(Exception):
    """A part that was made again has no forecast, so the stored one stays. The message is the reason."""


class CannotFit(Exception):
    """Too little data at one date. The date is skipped, and the message is its reason."""
