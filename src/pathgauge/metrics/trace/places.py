"""Spans of links, and their names in plain words. Link N leads from hop N - 1 to hop N."""

from typing import Literal

from msgspec import Struct

from pathgauge.base.errors import check_range

Segment = Literal["home", "access", "beyond"]
MAX_HOPS = 30  # as in traceroute; real paths have fewer than 25
MAX_HOME_HOPS = 8


class Place(Struct, frozen=True):
    """The links after one hop, up to another. Hop 0 is this host."""

    after_hop: int
    by_hop: int
    segment: Segment | None  # None if the links are not all in one


def check_home_hops(home_hops: object) -> None:
    check_range("home_hops", home_hops, 0, MAX_HOME_HOPS)


def segment_of(link: int, home_hops: int) -> Segment:
    return "home" if link <= home_hops else "access" if link == home_hops + 1 else "beyond"


def place(after_hop: int, by_hop: int, home_hops: int) -> Place:
    first, last = segment_of(after_hop + 1, home_hops), segment_of(by_hop, home_hops)
    return Place(after_hop, by_hop, first if first == last else None)


_IN_SEGMENT = {
    "home": "in your own network",
    "access": "on the line from your router to the provider",
    "beyond": "beyond the provider's first hop",
}


def in_words(where: Place) -> str:
    """Such as "between hop 1 and hop 2, on the line from your router to the provider"."""
    start = f"hop {where.after_hop}" if where.after_hop else "this host"
    span = f"between {start} and hop {where.by_hop}"
    return f"{span}, {_IN_SEGMENT[where.segment]}" if where.segment else span
