import click
from click.shell_completion import get_completion_class

from pathgauge.cli import common


@click.command("completion", cls=common.Command)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def command(shell: str) -> None:
    """Print the script that makes a shell complete commands and options.

    \b
    Example:
      eval "$(pathgauge completion bash)"    # in ~/.bashrc; likewise for zsh
      pathgauge completion fish > ~/.config/fish/completions/pathgauge.fish
    """
    completer = get_completion_class(shell)
    assert completer is not None
    root = click.get_current_context().find_root().command
    click.echo(completer(root, {}, "pathgauge", "_PATHGAUGE_COMPLETE").source())
