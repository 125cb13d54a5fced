"""`python -m experiments.platforms wine`, or `qemu`. CONTRIBUTING.md lists the programs that each needs."""

import argparse
import sys
from pathlib import Path

from experiments.platforms.guests import GUESTS

SMOKE_TEST = Path(__file__).with_name("smoke.py")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.platforms", description=__doc__)
    parser.add_argument("guest", choices=GUESTS)
    parser.add_argument("jobs", nargs="*", help="the jobs of the smoke test to run; by default all")
    parser.add_argument("--home", type=Path, help="the folder for the guest's Python; by default .venv-GUEST")
    arguments = parser.parse_args()
    guest = GUESTS[arguments.guest]((arguments.home or Path(f".venv-{arguments.guest}")).resolve())
    guest.set_up()
    sys.exit(guest.run(SMOKE_TEST, *arguments.jobs))


if __name__ == "__main__":
    main()
