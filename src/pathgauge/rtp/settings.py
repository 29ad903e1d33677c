"""The choices that one analysis runs under."""

from msgspec import Struct

from pathgauge.errors import OptionError, check_range

REGISTERED_GMIN = 3
DEFAULT_BUFFER_S = 0.06


class Settings(Struct, frozen=True, kw_only=True):
    jitter_buffer_s: float
    gmin: int
    clock_rate_hz: int | None
    port: int | None

    def check(self) -> None:
        try:
            check_range("jitter_buffer_s", self.jitter_buffer_s, 0.001, 4.0, "s")
        except OptionError as error:  # most likely 60, for 60 ms
            raise OptionError(error.option, error.problem, "Give 1ms to 4s, as in 60ms.") from None
        check_range("gmin", self.gmin, 1, 255)
        check_range("clock_rate_hz", self.clock_rate_hz, 1000, 768_000, "Hz")
        check_range("port", self.port, 1, 65535)
