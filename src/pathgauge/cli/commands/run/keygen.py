import io
import os
import secrets
import shlex
import stat
from functools import partial
from pathlib import Path

import click

from pathgauge.base.errors import PathgaugeError, UsageError, check_range
from pathgauge.base.files import write_whole
from pathgauge.base.text import encoding_of, printable, read_text
from pathgauge.cli.options import PATH, Flag, declare
from pathgauge.keys.key_file import MAX_FILE_BYTES, is_toml, read_key_file
from pathgauge.keys.table import MAX_KEY_ID
from pathgauge.output.document import command_document, to_json
from pathgauge.protocols.udpstp.messages import CONTROL_PORT

_SECRET_BYTES = 32  # 64 hex digits, the longest key that udpst takes
_OWNER_ONLY = 0o600


def _entry(key_id: int, toml: bool) -> str:
    secret = secrets.token_hex(_SECRET_BYTES)
    return f'[[keys]]\nid = {key_id}\nkey = "{secret}"\n' if toml else f"{key_id},{secret}\n"


def _create(path: Path, key_id: int) -> None:
    """An empty file holds no key to protect. A failed attempt, or `touch`, may have left it."""
    is_new = not path.exists()
    entry = _entry(key_id, path.suffix.lower() == ".toml")
    with io.FileIO(path, "x" if is_new else "a", opener=partial(os.open, mode=_OWNER_ONLY)) as file:
        try:
            _keep_from_others(path)
            write_whole(file, entry.encode(), durable=True)
        except OSError:
            if is_new:
                file.close()
                path.unlink()
            raise


def _keep_from_others(path: Path) -> None:
    if stat.S_IMODE(path.stat().st_mode) & 0o007:  # a service's group may keep its access
        path.chmod(_OWNER_ONLY)


def _add(path: Path, key_id: int | None) -> None:
    ids = {key.id for key in read_key_file(path)}
    if key_id is None or key_id in ids:
        free = min(set(range(MAX_KEY_ID + 1)) - ids, default=None)
        add = "" if free is None else f"Add one with --key-id {free}, or "
        which = "a key" if key_id is None else f"key {key_id}"
        hint = f"{add}name another file with --key-file."
        message = f"{path} already holds {which}, and keys are never overwritten."
        raise UsageError("key_exists", message, hint[0].upper() + hint[1:])
    content = path.read_bytes()
    if encoding_of(content) != "utf-8-sig":
        raise UsageError("bad_key_file", f"{path} is not UTF-8.", "Save it as UTF-8 to add a key.")
    text = read_text(path, MAX_FILE_BYTES, "bad_key_file")
    _keep_from_others(path)
    entry = ("" if text.endswith("\n") else "\n") + _entry(key_id, is_toml(text))
    with io.FileIO(path, "a") as file:
        write_whole(file, entry.encode(), durable=True)


_OPTIONS = {
    Flag("--key-file FILE", PATH): "Write the key to this file. A name that ends in .toml gives "
    "the TOML format.",
    Flag("--key-id N", int): "Give the key this id, in place of 0. A key with a new id is added "
    "to an existing file.",
    Flag("--json", argument="as_json"): "Print the file's name and the key's id as JSON.",
}


@declare("keygen", {"Options": _OPTIONS})
def command(
    key_file: str = "pathgauge.key", key_id: int | None = None, as_json: bool = False
) -> None:
    """Make a random key, in a file that only you can read. The key itself is never shown.

    \b
    Example:
      pathgauge keygen --key-file keys.toml --key-id 7
    """
    check_range("key_id", key_id, 0, MAX_KEY_ID)
    path = Path(key_file)
    try:
        if path.exists() and (path.stat().st_size or not path.is_file()):
            _add(path, key_id)
        else:
            _create(path, key_id or 0)
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror}."
        raise PathgaugeError(
            "cannot_write", message, "Free some space, or name another --key-file."
        ) from None
    if as_json:
        click.echo(to_json(command_document("keygen", key_file=str(path), key_id=key_id or 0)))
        return
    name = printable(shlex.quote(str(path)))
    choice = f" --key-id {key_id}" if key_id else ""
    click.echo(
        f"Wrote key {key_id or 0} to {name}. Copy that file to both ends, and keep it secret.\n\n"
        f"On the server (open UDP port {CONTROL_PORT}):\n  pathgauge serve --key-file {name}\n"
        f"On the client:\n  pathgauge test SERVER --key-file {name}{choice}"
    )
