"""The Internet checksum (RFC 791, RFC 1071)."""


def internet_checksum(data: bytes | bytearray | memoryview) -> int:
    """Of an even number of bytes. It is 0 over data that holds its own right checksum."""
    number = int.from_bytes(data)
    # 2**16 is 1 modulo 0xFFFF, so the remainder is the one's-complement sum of the words.
    return -number % 0xFFFF if number else 0xFFFF
