"""The choices that one analysis runs under."""

from collections.abc import Mapping

from msgspec import Struct

from pathgauge.base.errors import OptionError, check_range

REGISTERED_GMIN = 3
DEFAULT_BUFFER_S = 0.06


class Settings(Struct, frozen=True, kw_only=True):
    jitter_buffer_s: float
    gmin: int
    clock_rates_hz: Mapping[int | None, int]  # by payload type; None is every dynamic one
    port: int | None

    def check(self) -> None:
        try:
            check_range("jitter_buffer_s", self.jitter_buffer_s, 0.001, 4.0, "s")
        except OptionError as error:  # most likely 60, for 60 ms
            raise OptionError(error.option, error.problem, "Give 1ms to 4s, as in 60ms.") from None
        check_range("gmin", self.gmin, 1, 255)
        for kind, rate_hz in self.clock_rates_hz.items():
            if kind is not None and kind not in range(128):
                hint = "A payload type is a whole number from 0 to 127."
                raise OptionError("clock_rate_hz", f"cannot name the payload type {kind!r}", hint)
            check_range("clock_rate_hz", rate_hz, 1000, 768_000, "Hz")
        check_range("port", self.port, 1, 65535)
