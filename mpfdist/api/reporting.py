"""Write a run's report, with a leaderboard if a hub's forecasts are given."""

from mpfdist.hub.comparison import ComparisonOptions, compare
from mpfdist.notes import Notes
from mpfdist.store.run import input_copy_of, open_run


def report_run(run: str, leaderboard: ComparisonOptions | None, notes: Notes) -> str:
    """Write report.html in the run's folder, and return its path. The notes tell what the page lacks."""
    opened = open_run(run)
    from mpfdist.report._page import write_page  # Altair is slow to import, so a wrong path is refused first.

    scores = compare(opened, leaderboard, notes) if leaderboard else None
    if opened.status != "complete":
        notes.warn(f"the run is {opened.status}; the report covers its finished parts")
    if opened.info["kind"] == "backtest" and not input_copy_of(opened).exists():
        notes.warn(
            "_state/ is missing, so the report leaves out whatever needs the data; running the job again restores it"
        )
    return write_page(opened, None, notes, leaderboard=scores, log=leaderboard is not None and leaderboard.log)
