"""Read files in any supported layout, and write or extend a compact, versioned Parquet signal table."""

from argparse import ArgumentParser, Namespace

from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="a file, folder, glob or URL")
    _options.add_signal_table(parser)
    parser.add_argument("--reported", metavar="DATE", help="the date that files with no version column were published")
    _options.add_set(parser, "data.decimal=,")


def run(options: Namespace) -> None:
    from mpfdist.jobs._display import say, show_notes
    from mpfdist.notes import Notes
    from mpfdist.reading.ingest import ingest
    from mpfdist.spec.load import data_spec

    reported = [f"reported={options.reported}"] if options.reported else []
    spec = data_spec(options.files, [*options.set, *reported])
    notes = Notes()
    table = ingest(spec, options.out, notes, append=options.append, overwrite=options.overwrite)
    show_notes(notes)
    say(f"{options.out} has {table}.")


if __name__ == "__main__":
    _run_as_module("ingest")
