"""Prometheus's text format. Imported late: prometheus-client is an extra."""

from collections.abc import Iterable

from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector


def bytes_per_s(mbps: float | None) -> float | None:
    return None if mbps is None else round(mbps * 125_000, 3)


class Page(Collector):
    """`meanings` has the help text of every name. One that ends in _total is a counter."""

    def __init__(self, meanings: dict[str, str]) -> None:
        self._meanings = meanings
        self._samples: dict[str, dict[tuple[tuple[str, str], ...], float]] = {}

    def add(self, name: str, value: float | None, /, **labels: str) -> None:
        """A figure that we lack has no sample, since a 0 would look like a measurement."""
        if value is not None:
            self._samples.setdefault(name, {})[tuple(labels.items())] = value

    def collect(self) -> Iterable[Metric]:
        for name, samples in self._samples.items():
            kind = "counter" if name.endswith("_total") else "gauge"
            family = Metric(name.removesuffix("_total"), self._meanings[name], kind)
            for labels, value in samples.items():
                family.add_sample(name, dict(labels), value)
            yield family

    def to_bytes(self) -> bytes:
        return generate_latest(self)
