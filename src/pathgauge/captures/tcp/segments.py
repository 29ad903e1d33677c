"""The flags of a segment."""

from pathgauge.captures.reader.rows import FLAGS_SHIFT

FIN, SYN, RST, PSH, ACK = (1 << FLAGS_SHIFT + bit for bit in range(5))
