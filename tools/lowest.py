"""Print a pin at the lowest allowed version of each package that users install, for `make test-lowest`."""

import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("covidcast", "jobqueue", "s3")]
    for requirement in [*project["dependencies"], *(line for extra in extras for line in extra)]:
        name, bound = requirement.split(">=")
        sys.stdout.write(f"{name}=={bound}\n")
