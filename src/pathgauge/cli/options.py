"""How a command declares its options, and the options that several commands share.

A command is a table: under each heading, its flags with their help text. A default is never typed
into the text. It is read from the signature of the API that the command calls.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import click

from pathgauge.base.errors import OptionError, UsageError
from pathgauge.cli.failing import in_flags
from pathgauge.cli.help import CommandWithHelp
from pathgauge.cli.values import PORT_RANGE, SECONDS

KEY_VARIABLE = "PATHGAUGE_KEY"
PATH = click.Path()


class Flag(NamedTuple):
    """`spelling` is the flags, and then the value's name in the help. "NAME..." may be repeated."""

    spelling: str
    type: Any = None  # None makes it a switch
    argument: str | None = None  # the name in the API, if that is not the flag's own
    required: bool = False

    def to_option(self, help_text: str) -> click.Option:
        flags = [word for word in self.spelling.split() if word[0] == "-"]
        value = "".join(self.spelling.split()[len(flags) :])
        how: dict[str, Any] = {"type": self.type} if self.type else {"is_flag": True}
        how |= {"metavar": value.removesuffix("...") or None, "multiple": value.endswith("...")}
        names = [*flags, *filter(None, [self.argument])]
        return click.Option(names, help=help_text, required=self.required, **how)


Flags = Mapping[Flag, str]


class Command(CommandWithHelp):
    """Passes on only the options that were given, so that every default lives in the API."""

    def invoke(self, ctx: click.Context) -> Any:
        default = click.core.ParameterSource.DEFAULT
        given = {name for name in ctx.params if ctx.get_parameter_source(name) is not default}
        ctx.params = {name: ctx.params[name] for name in given}
        try:
            return super().invoke(ctx)
        except OptionError as error:
            raise in_flags(error, self) from None


def declare(
    name: str,
    headings: Mapping[str, Flags],
    api: Callable[..., object] | None = None,
    common: str = "",
) -> Callable[[Callable[..., object]], Command]:
    """`common` lists the flags that -h shows. Without it, -h shows them all."""

    def make(function: Callable[..., object]) -> Command:
        command = click.command(name, cls=Command)(function)
        command.api, command.common_flags = api, common.split()
        command.headings = {
            heading: [flag.to_option(text) for flag, text in flags.items()]
            for heading, flags in headings.items()
        }
        command.params += [option for options in command.headings.values() for option in options]
        return command

    return make


KEY_FILE = {
    Flag("--key-file FILE", PATH): f"Read the shared keys from this file. Or set {KEY_VARIABLE}.",
}
NO_AUTH = {Flag("--no-auth"): f"Use no key, even if {KEY_VARIABLE} is set."}
CLIENT_KEYS = {
    **KEY_FILE,
    Flag("--key-id N", int): "Use the key with this id, in place of the newest valid one.",
    **NO_AUTH,
}
INTERFACE = {Flag("--interface NAME", str): "Send and receive on this interface only."}
ROUTE = {
    Flag("-4", argument="ipv4"): "Use IPv4 only.",
    Flag("-6", argument="ipv6"): "Use IPv6 only.",
    Flag("--source ADDR", str, "source_address"): "Send from this address of this host.",
    **INTERFACE,
}
HOME_HOPS = {
    Flag("--home-hops N", int): "Count this many routers as your own, when naming a place.",
}
BIND = {Flag("--bind ADDR", str): "Listen on this address only, in place of all addresses."}
ENGINE = {
    Flag("--engine", click.Choice(["auto", "native", "portable"])): "Choose the packet engine. "
    "The native one is faster, and auto takes it if it was built.",
}
JSON = {Flag("--json", argument="as_json"): "Print the result as one JSON document."}
JSON_LOG = {Flag("--json", argument="as_json"): "Write the log to standard output, as JSON lines."}
CSV = {
    Flag(
        "--csv", argument="as_csv"
    ): "Print CSV, with a row for each interval, phase, probe, hop, stream or connection."
}
VERBOSE = {Flag("-v --verbose"): "Add the full tables to the summary."}
OUTPUT = {
    **VERBOSE,
    **JSON,
    Flag("--jsonl", argument="as_jsonl"): "Print the progress and the result as JSON lines.",
    **CSV,
    Flag("--output FILE", PATH): "Append the result to this file, as one JSON line.",
    Flag("--note TEXT", str): "Keep this text in the result.",
    Flag("--mask", argument="masked"): "Mark the result, so that trends leave it out.",
}
AUTH_MODE = {
    Flag("--auth-mode 1|2|3", int): "Choose the authentication mode. Mode 2 signs the feedback "
    "too, and mode 3 is the encryption of draft19.",
}
PACKET_SIZE = {
    Flag("--packet-size BYTES", int, "packet_bytes"): "Send no load packet larger than this, "
    "IP header included. It is needed only on a path with a small MTU, or for jumbo packets. "
    "A client cannot make a server's packets smaller than 1250 bytes.",
}
TIMEOUT = {
    Flag("--timeout", SECONDS, "timeout_s"): "End a test when no load or feedback has arrived "
    "for this long.",
}
TRANSPORT = {
    **PACKET_SIZE,
    **TIMEOUT,
    Flag("--hop-limit N", int): "Set the IPv6 hop limit or the IPv4 TTL of this host's packets.",
    Flag("--checksums"): "Write and check UDPSTP's own header checksums.",
    Flag("--setup-timeout", SECONDS, "setup_timeout_s"): "Give up on a test that has not started "
    "after this long.",
    **ENGINE,
}
PROBE_RUN = {
    Flag("--duration", SECONDS, "duration_s"): "Send probes for this long.",
    Flag("--watch"): "Run until interrupted, and print a summary after each --duration.",
    Flag("--raw"): "Keep the time and the delay of each probe in the result.",
}
PROBE_PACKETS = {
    Flag("--interval", SECONDS, "interval_s"): "Set the time between probes, or its mean.",
    Flag("--timeout", SECONDS, "timeout_s"): "Count a probe as lost after this long.",
    Flag("--dscp 0-63", int): "Mark the probes with this DSCP.",
    Flag("--hop-limit N", int): "Set the IPv6 hop limit or the IPv4 TTL of the probes.",
}
TWAMP = {
    Flag("--twamp"): "Set up the probes by TWAMP-Control, as routers and perfSONAR hosts expect.",
    Flag(
        "--twamp-mode MODE", click.Choice(["open", "authenticated", "encrypted", "mixed"], False)
    ): "Use this mode: open, authenticated, encrypted or mixed. All but the first need a key.",
    Flag("--twamp-user NAME", str): "Log in with this name, in place of the key's name or id.",
}
SOURCE_PORT = {Flag("--source-port N", int): "Send the probes from this UDP port."}
TWAMP_SERVER = {
    Flag("--twamp"): "Serve TWAMP-Control too, on the TCP port with the reflector's number.",
    Flag("--twamp-ports", PORT_RANGE): "Use only these UDP ports for TWAMP sessions.",
}
PROBE_PACKETS_HEADING = "Probes (by default, as the registry entry says)"


def key_from_environment() -> str | None:
    """A key is never an argument, which `ps` would show."""
    return os.environ.get(KEY_VARIABLE, "").strip() or None


def add_key_from_environment(options: dict[str, Any]) -> None:
    """A flag outranks the environment."""
    if "key_file" not in options and not options.get("no_auth"):
        options["key"] = key_from_environment()


def take_one_of(options: dict[str, Any], flags: dict[str, str]) -> str | None:
    """Remove flags that exclude each other, given as {name: flag}, and return the one set."""
    given = [name for name in flags if options.pop(name, False)]
    if len(given) > 1:
        named = " and ".join(flags[name] for name in given)
        raise UsageError("usage", f"{named} exclude each other.", "Give only one.")
    return given[0] if given else None


def take_client_key(options: dict[str, Any]) -> None:
    add_key_from_environment(options)
    take_one_of(dict(options), {"no_auth": "--no-auth", "key_file": "--key-file"})
    options.pop("no_auth", None)


def take_ip_version(options: dict[str, Any]) -> None:
    if family := take_one_of(options, {"ipv4": "-4", "ipv6": "-6"}):
        options["ip_version"] = int(family[-1])
