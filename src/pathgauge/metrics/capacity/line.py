"""What a monitor knew of the line around one of its tests."""

from msgspec import Struct

from pathgauge.metrics.trace.places import Segment


class RouterReading(Struct, frozen=True, kw_only=True):
    """From the user's router. What it did not tell is None."""

    # The household's traffic while the test ran, without the test's own.
    other_down_mbps: float | None = None
    other_up_mbps: float | None = None
    sync_down_mbps: float | None = None
    sync_up_mbps: float | None = None
    uptime_s: int | None = None  # of its connection to the provider


class LineState(Struct, frozen=True, kw_only=True):
    uplink: int = 1  # as in the monitor's `line_change` records
    is_uplink_sure: bool = True  # not if the line changed in a way that could not be judged
    public_address: str | None = None
    home_hops: int = 1
    last_router: int | None = None  # the last hop before the server that normally answers
    queued_ms: float | None = None  # above the line's least round trip, just before the test
    queue_segment: Segment | None = None  # where that queue stood, if it was placed
    is_queue_on_line: bool = False  # it stood beyond the home, and before the server
    router: RouterReading | None = None  # only with --router
