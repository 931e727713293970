"""Write the made-up files that one of the tutorials uses. A file that is there already is left as it is."""

from argparse import ArgumentParser, Namespace

from mpfdist.jobs import _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", choices=["shop", "epidemic", "hub"], help="the tutorial")
    parser.add_argument("--out", default=".", metavar="DIR", help="the folder to write in (default: this one)")


def run(options: Namespace) -> None:
    from mpfdist.api.examples import write_example
    from mpfdist.jobs._display import say

    for path, is_new in write_example(options.name, options.out).items():
        say(f"Wrote {path}" if is_new else f"{path} is there already, and was left as it is")


if __name__ == "__main__":
    _run_as_module("example")
