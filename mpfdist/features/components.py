"""The names of the components that an explanation shares a forecast among. Each other signal is one too."""

LEVEL, TREND, SEASON, HOLIDAYS, OTHER_SERIES = "level", "trend", "season", "holidays", "other series"
FIRST = (LEVEL, TREND, SEASON, HOLIDAYS, OTHER_SERIES)
UNEXPLAINED, ADJUSTMENT, ALREADY_SEEN, SKEW = "unexplained", "adjustment", "already seen", "skew"
LAST = (UNEXPLAINED, ADJUSTMENT, ALREADY_SEEN, SKEW)


def of_signal(signal: str) -> str:
    """Name a signal's component, so that one such as "season" is kept apart from the built-in one."""
    return f"{signal} (signal)" if signal in (*FIRST, *LAST) else signal
