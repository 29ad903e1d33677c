"""Options and habits that several commands share."""

import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import click

from pathgauge.cli.failing import in_flags
from pathgauge.cli.streams import on_exit_signals
from pathgauge.cli.values import SECONDS
from pathgauge.errors import OptionError, PathgaugeError, UsageError

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
KEY_VARIABLE = "PATHGAUGE_KEY"
_MACOS_OPEN_MAX = 10_240  # its hard limit reads as unlimited, and it refuses more than this
_WAKE_S = 0.1 if sys.platform == "win32" else 1.0  # on Windows, no signal ends a wait


class Command(click.Command):
    """Passes on only the options that were given, so that every default lives in the API."""

    def invoke(self, ctx: click.Context) -> Any:
        default = click.core.ParameterSource.DEFAULT
        given = {name for name in ctx.params if ctx.get_parameter_source(name) is not default}
        ctx.params = {name: ctx.params[name] for name in given}
        try:
            return super().invoke(ctx)
        except OptionError as error:
            raise in_flags(error, self) from None


def together(*options: Callable[[F], F]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return apply


def key_file_option(function: F) -> F:
    help_text = f"The shared keys. Or set {KEY_VARIABLE}."
    return click.option("--key-file", type=click.Path(), metavar="FILE", help=help_text)(function)


def engine_option(function: F) -> F:
    choices = click.Choice(["auto", "native", "portable"])
    return click.option("--engine", type=choices, help="[default: native, if built]")(function)


def transport_options(function: F) -> F:
    return together(
        click.option(
            "--packet-size",
            "packet_bytes",
            type=int,
            metavar="BYTES",
            help="The largest IP packet that this end sends.  [default: 1250]",
        ),
        click.option("--hop-limit", type=int, metavar="N", help="IPv4's TTL too.  [default: 64]"),
        click.option("--checksums", is_flag=True, help="Write and check UDPSTP's own checksums."),
        click.option("--interface", metavar="NAME", help="Use this interface alone."),
        click.option(
            "--timeout",
            "timeout_s",
            type=SECONDS,
            help="End a test after this long without load or feedback.  [default: 1s]",
        ),
        click.option(
            "--setup-timeout",
            "setup_timeout_s",
            type=SECONDS,
            help="Give up on a test that has not started after this long.  [default: 3s]",
        ),
        engine_option,
    )(function)


def add_key_from_environment(options: dict[str, Any]) -> None:
    """A key is never an argument, which `ps` would show. A flag outranks the environment."""
    if "key_file" not in options and not options.get("no_auth"):
        options["key"] = os.environ.get(KEY_VARIABLE, "").strip() or None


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


def need_extra(extra: str, *modules: str) -> None:
    from importlib.util import find_spec

    if missing := [module for module in modules if find_spec(module) is None]:
        message = (
            f"This needs the `{extra}` extra, which is not installed ({missing[0]} is missing)."
        )
        raise PathgaugeError(
            "missing_extra", message, f"In the clone, run: pip install '.[{extra}]'"
        )


def stop_on_signals() -> threading.Event:
    stop = threading.Event()
    on_exit_signals(stop.set)
    return stop


def items_of(inbox: "queue.Queue[T | None] | queue.SimpleQueue[T | None]") -> Iterator[T]:
    """Until a None. It wakes now and then: a signal that lands on another thread ends no wait."""
    while True:
        with suppress(queue.Empty):
            if (item := inbox.get(timeout=_WAKE_S)) is None:
                return
            yield item


def allow_many_sockets() -> None:
    if sys.platform == "win32":
        return
    import resource

    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _MACOS_OPEN_MAX if most == resource.RLIM_INFINITY else most
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))
