"""The entry point. Start-up time counts, so it imports as little as it can."""

import gc
import os
import sys

from pathgauge._version import VERSION_TEXT


def _import_asyncio_without_tls() -> None:
    """No command uses its TLS, and loading that takes a twentieth of the start."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        import asyncio  # noqa: F401

        del sys.modules["ssl"]


def main() -> None:
    if sys.argv[1:] == ["--version"]:
        try:
            os.write(1, f"{VERSION_TEXT}\n".encode())
            return
        except OSError:
            pass  # the full command line will report the error
    gc.disable()  # imports make no garbage; it is on again once the command is loaded
    if sys.argv[1:2] not in (["rtp"], ["tcp"]):  # which need none of it
        _import_asyncio_without_tls()
    from pathgauge.cli.main import run_and_exit

    run_and_exit()


if __name__ == "__main__":
    main()
