"""These are the errors that mpfdist raises on purpose."""


class InputError(ValueError):
    """The job or its input is wrong. The message names the cause and the remedy."""


class RunStopped(RuntimeError):
    """A run cannot go on, through no fault of its job. It can be resumed."""


class CannotFit(Exception):
    """One date has too little data to fit on. The date is skipped, and the message is the reason."""
