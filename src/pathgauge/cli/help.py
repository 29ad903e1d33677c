"""A command's options as -h, as --help, and as the man page."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import click

from pathgauge._version import __version__


def _show_help(ctx: click.Context, option: click.Parameter, is_given: bool) -> None:
    if is_given and not ctx.resilient_parsing:
        ctx.meta["is_brief"] = option.name == "h"
        click.echo(ctx.get_help())
        ctx.exit()


_HELP_OPTIONS = [
    click.Option([flag], is_flag=True, is_eager=True, expose_value=False, callback=_show_help)
    for flag in ("-h", "--help")
]


class CommandWithHelp(click.Command):
    """Shows its options under headings, each with the default that the API has for it."""

    headings: dict[str, list[click.Option]]
    api: Callable[..., object] | None
    common_flags: list[str]

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*self.params, *_HELP_OPTIONS]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        is_brief = ctx.meta.get("is_brief", False) and bool(self.common_flags)
        for heading, rows in _sections(self, ctx, is_brief):
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=22)


def _default_text(option: click.Option, value: Any) -> str | None:
    if option.secondary_opts and isinstance(value, bool):
        return (option.opts if value else option.secondary_opts)[0]
    if option.is_flag or value in (None, inspect.Parameter.empty):
        return None
    show = getattr(option.type, "show", str)
    return ", ".join(map(show, value)) if option.multiple else show(value)


def _sections(
    command: CommandWithHelp, ctx: click.Context, is_brief: bool
) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Each heading, with the flags and the text of its options."""
    sources = map(inspect.signature, filter(None, (command.api, command.callback)))
    defaults = {name: each.default for s in sources for name, each in s.parameters.items()}

    def row(option: click.Option) -> tuple[str, str]:
        flags, text = option.get_help_record(ctx) or ("", "")
        default = _default_text(option, defaults.get(option.name or ""))
        return flags, f"{text}  [default: {default}]" if default else text

    if is_brief:
        by_flag = {each.opts[-1]: each for group in command.headings.values() for each in group}
        rows = [row(by_flag[flag]) for flag in command.common_flags]
        yield "Common options", [*rows, ("--help", f"Show all {len(by_flag)} options.")]
    else:
        yield from ((name, list(map(row, group))) for name, group in command.headings.items())


def _roff(text: str) -> str:
    return "\\&" + text.replace("\\", "\\e").replace("-", "\\-")


def _description(command: click.Command) -> Iterator[str]:
    for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
        lines = map(_roff, paragraph.removeprefix("\b\n").split("\n"))
        yield from (".PP", ".nf", *lines, ".fi") if paragraph[0] == "\b" else (".PP", *lines)


def man_page(group: click.Command, commands: Mapping[str, click.Command]) -> Iterator[str]:
    yield f'.TH PATHGAUGE 1 "" "pathgauge {__version__}"\n.nh\n.ad l'
    yield ".SH NAME\npathgauge \\- measure what a network path really carries"
    yield from (".SH SYNOPSIS\npathgauge COMMAND [OPTIONS]\n.SH DESCRIPTION", *_description(group))
    for name, command in commands.items():
        ctx = click.Context(command)
        usage = " ".join(["pathgauge", name, *command.collect_usage_pieces(ctx)])
        yield from (f'.SH "PATHGAUGE {name.upper()}"', _roff(usage), *_description(command))
        if not isinstance(command, CommandWithHelp):
            continue
        for heading, rows in _sections(command, ctx, False):
            yield f'.SS "{heading}"'
            yield from (f".TP\n.B {_roff(flags)}\n{_roff(text)}" for flags, text in rows)
