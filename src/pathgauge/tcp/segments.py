"""The flags of a segment, and arithmetic on its 32-bit numbers."""

from pathgauge.capture.rows import FLAGS_SHIFT

FIN, SYN, RST, PSH, ACK = (1 << FLAGS_SHIFT + bit for bit in range(5))


def serial_step(later: int, earlier: int) -> int:
    return (later - earlier + 0x8000_0000) % 0x1_0000_0000 - 0x8000_0000
