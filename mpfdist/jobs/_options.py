"""Arguments that several commands share."""

from argparse import ArgumentParser


def add_set(parser: ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help=f"set one job-file key, such as {example}"
    )


def df(text: str) -> int | str:
    return text if text == "full" else int(text)


def add_df(parser: ArgumentParser) -> None:
    parser.add_argument("--df", type=df, help='the model\'s df, if it has several: a number, or "full"')


def add_cluster(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local workers (default: one for each core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, or its scheduler file")


def add_job(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.toml", help="the job file")
    parser.add_argument("--out", metavar="DIR", help="the run's folder or URL; running again resumes it")
    add_cluster(parser)
    add_set(parser, "forecast.as_of=2021-01-04")
    replacing = parser.add_mutually_exclusive_group()
    replacing.add_argument(
        "--redo",
        action="append",
        default=[],
        metavar="DATE,...",
        help='make these stored dates again, or with "changed" the parts whose settings or data have changed',
    )
    replacing.add_argument("--overwrite", action="store_true", help="replace the run that the folder holds")
    parser.add_argument("--dry-run", action="store_true", help="check the job and print its size; write nothing")


def add_table(parser: ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="TABLE.parquet", help="the signal table")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--append", action="store_true", help="add to the table if it exists")
    existing.add_argument("--overwrite", action="store_true", help="replace the table if it exists")


def add_horizon_offset(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--horizon-offset",
        type=int,
        metavar="N",
        help="an ahead less the hub's horizon (in FluSight, and by default, 1)",
    )


def add_thresholds(parser: ArgumentParser) -> None:
    parser.add_argument("--thresholds", metavar="FILE.toml", help="the categories of change (default: FluSight's)")
