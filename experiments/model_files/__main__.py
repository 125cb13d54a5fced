"""Check the readers of model files against a folder of cases.

    python -m experiments.model_files FOLDER

A folder that holds .ode files is checked as XPP. Any other is searched for cases of the SBML Test Suite.
"""

import argparse
from pathlib import Path

from experiments.model_files import sbml, xpp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    if not folder.is_dir():
        parser.error(f"there is no folder {folder}.")
    validate = xpp.validate if any(folder.rglob("*.ode")) else sbml.validate
    raise SystemExit(not validate(folder))


if __name__ == "__main__":
    main()
