"""Print the lowest versions that pyproject.toml allows a user, as pins for pip."""

import re
import sys
import tomllib
from pathlib import Path

USER_EXTRAS = ("plot", "flax", "lineax")


def pin(requirement: str) -> str:
    """`name>=floor` as `name==floor`."""
    if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
        sys.exit(f"pyproject.toml requires {requirement!r}. Write it as name>=version.")
    return requirement.replace(">=", "==")


if __name__ == "__main__":
    with (Path(__file__).parent.parent / "pyproject.toml").open("rb") as file:
        project = tomllib.load(file)["project"]
    extras = [each for name in USER_EXTRAS for each in project["optional-dependencies"][name]]
    extras = [each for each in extras if not re.fullmatch(r"jax<[\d.]+", each)]  # it has a floor
    print(*map(pin, project["dependencies"] + extras), sep="\n")
