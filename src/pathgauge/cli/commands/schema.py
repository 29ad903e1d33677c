import click

from pathgauge.cli import common
from pathgauge.output.document import to_json
from pathgauge.output.schema import json_schema


@click.command("schema", cls=common.Command)
def command() -> None:
    """Print the JSON Schema of results. The package holds it too, as schema.json.

    \b
    Example:
      pathgauge schema > pathgauge.schema.json
    """
    click.echo(to_json(json_schema(), indent=1))
