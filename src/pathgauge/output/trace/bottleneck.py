"""The place of a bottleneck, for the views of capacity and quality."""

from collections.abc import Iterator, Mapping

from msgspec.structs import astuple

from pathgauge.metrics.trace.places import Place, in_words

COLUMNS = tuple(f"bottleneck_{name}" for name in Place.__struct_fields__)
MEANING = "The links on which the load's queue stood, if they were found."
_NAMES = {"down": "download", "up": "upload"}


def cells(place: Place | None) -> tuple[object, ...]:
    return astuple(place) if place else (None,) * len(COLUMNS)


def labels(place: Place) -> dict[str, str]:
    hops = {"after_hop": str(place.after_hop), "by_hop": str(place.by_hop)}
    return hops | {"segment": place.segment or ""}


def sentences(places: Mapping[str, Place | None]) -> Iterator[str]:
    """`places` has each direction in which the bottleneck was sought."""
    for way, place in places.items():
        if place:
            yield f"The {_NAMES[way]} queues {in_words(place)}."
    if unknown := [_NAMES[way] for way, place in places.items() if place is None]:
        yield (
            f"It was not located for the {' or the '.join(unknown)}. "
            "The probes found no queue that they could place."
        )
