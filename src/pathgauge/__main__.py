"""The entry point. Start-up time counts, so it imports as little as it can."""

import gc
import os
import sys

from pathgauge._version import VERSION_TEXT


def main() -> None:
    if sys.argv[1:] == ["--version"]:
        try:
            os.write(1, f"{VERSION_TEXT}\n".encode())
            return
        except OSError:
            pass  # the full command line will report the error
    gc.disable()  # imports make no garbage; it is on again once the command is loaded
    from pathgauge.cli.main import run_and_exit

    run_and_exit()


if __name__ == "__main__":
    main()
