"""The kinds of result document, and their JSON Schema."""

from typing import Any

import msgspec

from pathgauge.capacity.results import CapacityReport
from pathgauge.registry.results import DnsReport, LatencyReport
from pathgauge.report import SCHEMA_VERSION
from pathgauge.rtp.results import RtpReport

AnyReport = CapacityReport | LatencyReport | DnsReport | RtpReport


def json_schema() -> dict[str, Any]:
    head = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"pathgauge result, schema {SCHEMA_VERSION}",
    }
    return head | msgspec.json.schema(AnyReport)
