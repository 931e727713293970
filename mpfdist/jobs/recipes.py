"""Print the built-in recipes. A model takes one with recipe = "NAME", and its own keys replace those shown."""

from argparse import ArgumentParser, Namespace

from mpfdist.errors import InputError
from mpfdist.jobs import _run_as_module
from mpfdist.messages import suggest


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="print only this one")


def run(options: Namespace) -> None:
    from mpfdist.spec.resolve import recipes

    texts = recipes()
    if options.name is not None and options.name not in texts:
        raise InputError(f"there is no recipe {options.name!r}. {suggest(options.name, texts, 'recipes')}")
    for name in [options.name] if options.name else texts:
        print(f"[models.{name}]\n" + texts[name].replace("[members.", f"[models.{name}.members."))


if __name__ == "__main__":
    _run_as_module("recipes")
