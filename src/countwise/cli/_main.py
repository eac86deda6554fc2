"""The group of commands, which turns every mistake into one line and lets no signal go unheard."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from .._core.engine.writing import signals
from ._compare import compare
from ._compile import compile_kernels
from ._demo import demo
from ._exchangeability import exchangeability
from ._normalize import normalize
from ._oasis import oasis
from ._options import version_option


@contextmanager
def _without_usage_text() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        raise click.UsageError(" ".join(error.format_message().split())) from None


class _TerseGroup(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _without_usage_text():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with signals.stoppable(), _without_usage_text():
            return super().invoke(ctx)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            _refuse_repeats(command, rest)
        return name, command, rest


def _refuse_repeats(command: click.Command, args: list[str]) -> None:
    """Refuse an option that is given several values, of which click would keep the last."""
    _, _, given = command.make_parser(click.Context(command, resilient_parsing=True)).parse_args(list(args))
    for option, times in Counter(given).items():
        if times > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            raise click.UsageError(f"{option.opts[-1]} is given {times} times, but takes one value.")


@click.group(
    cls=_TerseGroup,
    commands=[normalize, oasis, compare, exchangeability, demo, compile_kernels],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
)
@version_option
def main() -> None:
    """Statistics on raw count matrices: from a count file to an h5ad, a TSV and figures.

    Example: countwise demo -o demo-output
    """
