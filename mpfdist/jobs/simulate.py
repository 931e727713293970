"""Run the paper's simulation: 1,000 locations, 10 predictors, 30 aheads, 10% missing, and a true df of 3."""

from argparse import ArgumentParser, Namespace

from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder or URL for the results")
    parser.add_argument("--repeats", type=int, default=10, metavar="N", help="repeats at each SNR (default: 10)")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    _options.add_cluster(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace a simulation with other settings")


def run(options: Namespace) -> None:
    import polars as pl

    from mpfdist.engine.clusters.start_or_join import ClusterChoice
    from mpfdist.engine.simulation import simulate
    from mpfdist.jobs._display import say, show_table
    from mpfdist.store.folder import Store

    store, where = Store.at(options.out), ClusterChoice(options.workers, options.scheduler)
    done = simulate(store, where, repeats=options.repeats, seed=options.seed, overwrite=options.overwrite)
    results = done.scan("simulation").collect()
    fit = pl.when(pl.col("model") == "smooth").then(pl.format("df {}", "df")).otherwise("model")
    for error, against in (("mae_signal", "the noise-free signal"), ("mae_response", "the noisy response")):
        say(f"Test MAE against {against}, averaged over the repeats:")
        table = results.with_columns(fit=fit).pivot("fit", index="snr", values=error, aggregate_function="mean")
        show_table(table.with_columns(pl.col("snr").cast(pl.String)))
    chosen = results.filter(pl.col("model") == "cv")["df"]
    say(f"Validation chose df 3 in {(chosen == 3).sum()} of {len(chosen)} repeats. The results are in {options.out}")


if __name__ == "__main__":
    _run_as_module("simulate")
