"""Run a job at the newest date in its data, whatever its as_of says. Earlier dates in the folder are kept."""

from argparse import ArgumentParser, Namespace

from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    _options.add_job(parser)
    parser.add_argument("--as-of", metavar="DATE", help="forecast as of this date instead")
    parser.add_argument("--own-ends", action="store_true", help="forecast each series from its own newest value")
    parser.add_argument("--table", metavar="FILE", help="write one model's forecasts as .csv, .xlsx or .parquet")
    parser.add_argument("--model", help="the model to show and write")
    _options.add_df(parser)
    parser.add_argument("--best-of", metavar="RUN", help="show and write the model that is best in this backtest")


def run(options: Namespace) -> int:
    from mpfdist.api.forecast_table import check_table_path
    from mpfdist.api.model_choice import choose_models
    from mpfdist.jobs._run_job import prepare, run_job
    from mpfdist.plan.job import load_job

    changes = [f"forecast.as_of={options.as_of}"] if options.as_of else []
    changes += ["forecast.own_ends=true"] if options.own_ends else []
    job = load_job(options.job, ["forecast.as_of=[]", *options.set, *changes])
    if options.table:
        check_table_path(options.table)
    prepared = prepare(job, options, keep_record=True)
    candidates = choose_models(prepared, options.model, options.df, options.best_of, only_one=bool(options.table))
    return run_job(prepared, options, candidates)


if __name__ == "__main__":
    _run_as_module("forecast")
