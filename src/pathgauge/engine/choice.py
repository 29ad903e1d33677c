"""Chooses between the two engines, and imports only the one that was chosen."""

from typing import Literal

from pathgauge.base.errors import OptionError, check_choice
from pathgauge.engine.interface import Engine

EngineChoice = Literal["auto", "native", "portable"]


def choose_engine(choice: EngineChoice) -> Engine:
    check_choice("engine", choice, ("auto", "native", "portable"))
    if choice != "portable":
        try:
            from pathgauge.engine.native import NATIVE
        except ImportError:
            if choice == "native":
                hint = "Install pathgauge again on Linux, with a C compiler and Python's headers."
                raise OptionError("engine", "cannot be native: it was not built", hint) from None
        else:
            return NATIVE
    from pathgauge.engine.portable import PORTABLE

    return PORTABLE
