import click

from pathgauge.cli import common
from pathgauge.errors import OptionError, UsageError
from pathgauge.output.document import to_json
from pathgauge.output.probes.registry_text import entry_lines, list_lines
from pathgauge.registry.entries import ENTRIES, find_entry
from pathgauge.report import SCHEMA_VERSION


@click.command("registry", cls=common.Command)
@click.argument("entry", required=False, metavar="[ID|NAME]")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(entry: str | None = None, as_json: bool = False) -> None:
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
        head = {"schema": SCHEMA_VERSION, "kind": "registry", "ok": True, "error": None}
        click.echo(to_json(head | {"entries": entries}, indent=2))
    else:
        click.echo("\n".join(list_lines(entries) if entry is None else entry_lines(entries[0])))
