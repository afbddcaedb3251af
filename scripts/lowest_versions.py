"""Print pip constraints that pin each dependency in setup.cfg to the lowest version that it allows.

`make test-lowest` installs with them. Pins are used, and not a resolver's "lowest" mode, because a resolver would
silently raise a bound that conflicts with another.
"""

import configparser
import re
import sys
from pathlib import Path

SETUP = Path(__file__).resolve().parents[1] / "setup.cfg"
_LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)(?:\[[^\]]*\])?\s*>=\s*(?P<version>[\w.]+)")


def lowest_versions(setup: Path) -> list[str]:
    """`name==version` for the core's dependencies and for those of every extra."""
    config = configparser.ConfigParser()
    config.read(setup)
    lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
    requirements = {line.strip() for text in lists for line in text.splitlines() if line.strip()}
    pins = set()
    for requirement in requirements:
        bound = _LOWER_BOUND.match(requirement)
        if bound is None:
            sys.exit(f'"{requirement}" in {setup.name} has no lower bound. Write it as name>=version.')
        pins.add(f"{bound['name']}=={bound['version']}")
    return sorted(pins)


if __name__ == "__main__":
    print("\n".join(lowest_versions(SETUP)))
