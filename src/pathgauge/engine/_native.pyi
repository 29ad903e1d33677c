from array import array
from typing import TypeAlias

_Spread: TypeAlias = tuple[int, int, int, int]
_Counts: TypeAlias = tuple[tuple[int, int, int, int, int, int, int], _Spread, _Spread]
_Maybe: TypeAlias = int | None
_Totals: TypeAlias = tuple[
    int, int, int, int, int, _Maybe, _Maybe, int, _Maybe, _Maybe, _Maybe, bool, bool
]

def open_sender(
    fd: int,
    header_bytes: int,
    wall_offset_ns: int,
    first_sequence: int,
    checksum: bool,
    random_payload: bool,
    /,
) -> object: ...
def steer(
    sender: object,
    streams: tuple[tuple[int, float], ...],
    until_ns: int,
    echo_ns: int,
    echo_arrival_ns: int,
    status_gaps: int,
    stop: bool,
    rx_stopped: bool,
    /,
) -> None: ...
def read_sender(
    sender: object, first_slot: int, /
) -> tuple[int, list[tuple[int, int]], int, int, int, int, int, bool]: ...

# With an fd of -1 the receiver has no socket and no worker, and counts only what `feed` gives it.
def open_receiver(
    fd: int,
    interval_ns: int,
    wall_offset_ns: int,
    first_sequence: int,
    checksum: bool,
    keeps_rows: bool,
    every_datagram: bool,
    /,
) -> object: ...
def take_rows(receiver: object, /) -> tuple[bytes, int]: ...
def feed(
    receiver: object, datagram: bytes, arrival_ns: int, traffic_class: int, drops: int, /
) -> None: ...

# With `may_skip`, the sub-intervals are None if they are those of the last reading.
def read_receiver(
    receiver: object, first_interval: int, may_skip: bool = False, /
) -> tuple[_Totals, _Counts, list[tuple[int, int, _Counts]] | None, int]: ...
def close(flow: object, /) -> None: ...
def open_reflection(
    max_per_s: float, hash_seed: int, needs_key: bool, port: int, max_dscp: int, /
) -> object: ...

# For one thread at a time. Gives each cause of a drop, its count, and the latest sender.
# `signer` is nothing, or the three functions that NativeReflection describes.
def reflect_waiting(
    reflection: object, fd: int, error_estimate: int, /, *signer: object
) -> list[tuple[int, int, bytes, int]]: ...
def read_inbox(descriptors: array[int], /) -> list[tuple[int, bytes, int]]: ...
