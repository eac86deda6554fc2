"""Run a suite, print its tables with their targets, and write the measurements to ``docs/evidence/``."""

from __future__ import annotations

import argparse
import importlib
import logging
import pkgutil
import sys

from . import figures, machine
from .harness import EVIDENCE, ROOT, MissingDataError


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suite", choices=["speed", "validation"])
    parser.add_argument("names", nargs="*", help="modules of the suite; all by default")
    arguments = parser.parse_args()
    logging.getLogger("countwise").setLevel(logging.ERROR)
    modules = pkgutil.iter_modules([str(ROOT / "benchmarks" / arguments.suite)])
    known = [module.name for module in modules if not module.name.startswith("_")]
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no such module: {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    skipped = 0
    for name in arguments.names or known:
        parts = []
        try:
            for table in importlib.import_module(f"benchmarks.{arguments.suite}.{name}").tables():
                parts.append(table.publish())
                print(table.markdown(verdicts=True), flush=True)
        except MissingDataError as error:
            print(f"{name} skipped: {error}", file=sys.stderr)
            skipped += 1
        else:
            (EVIDENCE / f"{arguments.suite}-{name}.md").write_text("\n".join(filter(None, parts)))
    if arguments.suite == "speed":
        machine.record(is_whole_run=not arguments.names)
    figures.draw()
    return 1 if skipped else 0


if __name__ == "__main__":
    sys.exit(main())
