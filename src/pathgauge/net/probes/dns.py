"""`measure_dns`: from a request to a report."""

from functools import partial
from random import SystemRandom

from pathgauge.base.errors import PathgaugeError
from pathgauge.host.addresses import Address, resolve, split_target
from pathgauge.metrics.probes.entries import find_entry
from pathgauge.metrics.probes.plan import plan_entry
from pathgauge.metrics.probes.results import DnsReport
from pathgauge.net.probes.reporting import SharedFields, report_on
from pathgauge.net.probes.request import DnsRequest
from pathgauge.net.probes.run import ProbeRun
from pathgauge.net.sync_and_async import sync_and_async

_DNS_PORT = 53
_ENTRIES = (4, 5, "draft-6")


def _system_resolver(ip_version: int | None) -> str:
    import dns.resolver

    try:
        servers = [str(server) for server in dns.resolver.Resolver().nameservers]
    except (dns.exception.DNSException, ValueError):
        servers = []
    for server in servers:
        if ip_version in (None, 6 if ":" in server else 4):
            return server
    wanted = f"IPv{ip_version} resolver" if ip_version else "resolver"
    raise PathgaugeError("no_resolver", f"This host has no {wanted}.", "Name one with --server.")


async def _measure(request: DnsRequest) -> DnsReport:
    """Measure a resolver's response time and loss (RFC 8912 §6) for one name, on a Poisson stream.

    Raises UsageError for wrong arguments, and MeasurementError, whose `report` holds what was
    measured, if nothing answers or `stop` is set.
    """
    from pathgauge.metrics.probes.dns_codec import DnsCodec, question

    query = question(request.name, request.type)
    server = request.server if request.server is not None else _system_resolver(request.ip_version)
    _, port = split_target(server, _DNS_PORT)
    changes = request.changes() | {"source_port": request.source_port, "destination_port": port}
    plan = [plan_entry(find_entry(key), changes) for key in _ENTRIES]
    request.check_size(plan[0].probes.interval_s)
    record_type = query.question[0].to_text().split()[-1]
    for planned in plan:
        if planned.entry.id and record_type not in ("A", "AAAA"):
            planned.deviations.append(f"type is {record_type}, not A or AAAA")
    run = ProbeRun(request, plan, lambda *_: DnsCodec(query, SystemRandom()))

    async def find() -> list[Address]:
        nonlocal server
        if request.server is None:  # a new network brings a new resolver
            server = _system_resolver(request.ip_version)
        route = request.ip_version, request.interface, request.source_address
        return await resolve(split_target(server, _DNS_PORT)[0], port, *route)

    def new_report(fields: SharedFields) -> DnsReport:
        name = query.question[0].name.to_text()
        return DnsReport(host=server, name=name, type=record_type, **fields)

    return await report_on(run, partial(run.run, find), request, new_report, request.watch)


measure_dns, measure_dns_async = sync_and_async("measure_dns", DnsRequest, _measure)
