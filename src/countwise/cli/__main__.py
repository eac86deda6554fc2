"""Run the command as ``python -m countwise.cli``."""

from . import main

main(prog_name="countwise")
