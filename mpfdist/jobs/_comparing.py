"""The arguments of a comparison with a hub's models, which `score` and `report` share."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from mpfdist.errors import InputError
from mpfdist.jobs import _options

if TYPE_CHECKING:
    from mpfdist.hub.comparison import Comparison


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--hub", action="append", default=[], metavar="PATH", help="hubverse forecasts: a file, folder or glob"
    )
    parser.add_argument("--hub-target", metavar="NAME", help="which of their targets")
    _options.add_horizon_offset(parser)
    parser.add_argument(
        "--truth", metavar="FILE", help="the data or oracle output to score against (default: the run's own data)"
    )
    parser.add_argument("--target", metavar="SIGNAL", help="its signal (default: the run's target)")
    _options.add_set(parser, "data.decimal=, (for reading the truth)")
    parser.add_argument("--baseline", metavar="MODEL", help="give skill relative to this model")
    for flag, what in (("--include", "score only"), ("--exclude", "do not score")):
        parser.add_argument(flag, action="append", default=[], metavar="COLUMN=A,B", help=f"{what} these")
    parser.add_argument("--log", action="store_true", help="score log(1 + x), as the CDC also does")
    parser.add_argument("--categories", action="store_true", help="score the categories of change")
    _options.add_thresholds(parser)


def comparison(options: Namespace, **more: Any) -> "Comparison":
    from mpfdist.hub.changes import read_thresholds
    from mpfdist.hub.comparison import Comparison
    from mpfdist.spec.load import data_spec

    return Comparison(
        thresholds=read_thresholds(options.thresholds),
        hubs=options.hub,
        hub_target=options.hub_target,
        offset=options.horizon_offset,
        truth=None if options.truth is None else data_spec([options.truth], options.set),
        signal=options.target,
        baseline=options.baseline,
        include=_selections(options.include),
        exclude=_selections(options.exclude),
        log=options.log,
        categories=options.categories,
        **more,
    )


def _selections(texts: list[str]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for name, equals, values in (text.partition("=") for text in texts):
        if not equals:
            raise InputError(f"{name!r}: write COLUMN=A,B, such as horizon=0,1,2,3")
        chosen.setdefault(name, []).extend([values, *values.split(",")])
    return chosen
