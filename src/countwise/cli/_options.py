"""The options that the commands share, and the running of a command."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from .. import __version__
from ._job import Job, Settings
from ._words import for_the_shell

Command = Callable[..., None]

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
EXISTING = click.Path(exists=True, path_type=Path)
FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)

version_option = click.version_option(__version__, prog_name="countwise", message="%(prog)s %(version)s")

_FILE_OPTIONS = [
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=EXISTING),
    click.option("-o", "--output", required=True, type=FILE, help="The h5ad file to write."),
    click.option("--tsv", type=FILE, help="Also write the results as a table."),
    click.option("--figures", type=FOLDER, help="Also draw the results, as PNG files in this folder."),
    click.option("--metadata", type=EXISTING, help="A sample sheet, joined by sample name."),
    click.option("--taxonomy", type=EXISTING, help="A table of lineages or taxonomy.qza, joined by feature name."),
    click.option("--raw", is_flag=True, help="Read only the raw slot of an h5ad or zarr file, as the whole data."),
    click.option("--layer", help="Read this layer of an h5ad or zarr file instead of X."),
    click.option("--use", metavar="PLACE", help="Where the file has its counts: X, raw, layers.NAME or obsm.NAME."),
    click.option(
        "--samples",
        type=click.Choice(["auto", "columns", "rows"]),
        default="auto",
        help="Where a table has its samples.",
    ),
    click.option("--annotations", multiple=True, help="A numeric column that is no sample. May be repeated."),
    click.option("--column", multiple=True, help="The counts to read among several measures. May be repeated."),
    click.option(
        "--strand",
        type=click.Choice(["auto", "unstranded", "forward", "reverse"]),
        default="auto",
        help="The strand to read, where each is counted.",
    ),
    click.option("--round-estimates", is_flag=True, help="Round estimated counts (salmon, kallisto, RSEM)."),
    click.option("--sheet", help="The worksheet of an xlsx file."),
    click.option("--modality", help="The modality of an h5mu file."),
    click.option("--genome", help="Keep this genome of a 10x HDF5 file."),
    click.option("--anchor-length", type=click.IntRange(1), help="For SPLASH dumps that join anchor and target."),
    click.option("--encoding", help="The code page of a text file, such as cp1250."),
]
_RUN_OPTIONS = [
    click.option("--force", is_flag=True, help="Overwrite existing outputs."),
    click.option("--seed", type=click.IntRange(0), default=0, help="Seed of all random draws."),
    click.option("--threads", type=click.IntRange(1), help="Threads to use.  [default: all cores]"),
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option("--debug", is_flag=True, help="Show tracebacks and library warnings."),
    version_option,
]
#: What the library raises for bad input.
_MISTAKES = (ValueError, KeyError, TypeError, OSError, MemoryError, ImportError)


def with_settings(command: Command) -> Command:
    """Add the options of every command, and pass them as the first argument."""
    return _wrap(command, Settings, _RUN_OPTIONS)


def with_job(command: Command) -> Command:
    """Add the options of a command that reads counts and writes results, and pass them as the first argument."""
    return _wrap(command, Job, [*_FILE_OPTIONS, *_RUN_OPTIONS])


def _wrap(command: Command, bundle: type[Settings], options: list[Any]) -> Command:
    @wraps(command)
    def run(**values: Any) -> None:
        settings = bundle(**{field.name: values.pop(field.name) for field in fields(bundle)})
        try:
            with _environment(settings):
                command(settings, **values)
        except Exception as error:
            if settings.debug or isinstance(error, click.ClickException):
                raise
            raise click.ClickException(for_the_shell(_describe(error), getattr(error, "arguments", ()))) from None

    for option in reversed(options):
        run = option(run)
    return run


def given(*names: str) -> list[str]:
    """Return the flags of those of the named options that the user gave."""
    source = click.get_current_context().get_parameter_source
    return [f"--{name.replace('_', '-')}" for name in names if source(name) is not ParameterSource.DEFAULT]


def refuse_without(needed: str, *names: str) -> None:
    """Refuse the named options, which would have no effect since ``needed`` is absent."""
    if flags := given(*names):
        raise click.UsageError(f"{flags[0]} needs {needed}.")


def _describe(error: Exception) -> object:
    if not isinstance(error, _MISTAKES) or not error.args:
        return f"{error!r}. Pass --debug to see where it arose."
    return error.args[0] if type(error) is KeyError else error


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        click.echo(("Warning: " if warning else "") + for_the_shell(record.getMessage()), err=warning)


@contextmanager
def _environment(settings: Settings) -> Iterator[None]:
    """Print the library's log, and hold the linear algebra libraries to the threads asked for."""
    import scipy.linalg  # noqa: F401  # Only libraries that are already loaded can be limited.
    from threadpoolctl import threadpool_limits

    logger = logging.getLogger("countwise")
    handler = _Echo()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if settings.quiet else logging.INFO)
    try:
        with warnings.catch_warnings(action=None if settings.debug else "ignore"), threadpool_limits(settings.threads):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
