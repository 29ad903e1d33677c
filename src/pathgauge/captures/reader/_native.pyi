# It also has the functions of columns.py.

def scan(
    data: bytes,
    start: int,
    is_pcapng: bool,
    is_big_endian: bool,
    interfaces: bytes,
    wants_tcp: bool,
    rows: dict[bytes, bytearray],
    pieces: list[tuple[int, bytes, int, int, int, bytes]],
    /,
) -> tuple[int, bytes]:
    """Adds to `rows` and `pieces`. Returns where it stopped, and a uint64 count for each Content."""
