"""The commands that only print reference material."""

import click

from pathgauge.base.errors import OptionError, UsageError
from pathgauge.cli import main, options
from pathgauge.metrics.probes.entries import ENTRIES, find_entry
from pathgauge.output.document import command_document, to_json
from pathgauge.output.kinds import json_schema
from pathgauge.output.probes.registry_text import entry_lines, list_lines


@options.declare("registry", {"Options": options.JSON})
@click.argument("entry", required=False, metavar="[ID|NAME]")
def registry(entry: str | None = None, as_json: bool = False) -> None:
    """List the registered metrics, or explain one.

    \b
    Example:
      pathgauge registry 12
    """
    try:
        entries = ENTRIES if entry is None else (find_entry(entry),)
    except OptionError as error:
        raise UsageError(error.code, f"The entry {error.problem}.", error.hint) from None
    if as_json:
        click.echo(to_json(command_document("registry", entries=entries), indent=2))
    else:
        click.echo("\n".join(list_lines(entries) if entry is None else entry_lines(entries[0])))


@options.declare("schema", {})
def schema() -> None:
    """Print the JSON Schema of results. The package holds it too, as schema.json.

    \b
    Example:
      pathgauge schema > pathgauge.schema.json
    """
    click.echo(to_json(json_schema(), indent=1))


@options.declare("completion", {})
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that makes a shell complete commands and options.

    \b
    Example:
      eval "$(pathgauge completion bash)"    # in ~/.bashrc; likewise for zsh
      pathgauge completion fish > ~/.config/fish/completions/pathgauge.fish
    """
    from click.shell_completion import get_completion_class

    completer = get_completion_class(shell)
    assert completer is not None
    click.echo(completer(main.pathgauge, {}, "pathgauge", "_PATHGAUGE_COMPLETE").source())


@options.declare("man", {})
def man() -> None:
    """Print the man page, which has the help of every command.

    \b
    Example:
      pathgauge man | man -l -
      pathgauge man > /usr/local/share/man/man1/pathgauge.1
    """
    from pathgauge.cli.help import man_page

    click.echo("\n".join(man_page(main.pathgauge, {e: main.load(e) for e in main.COMMANDS})))
