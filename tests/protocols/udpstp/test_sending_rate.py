import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.metrics.capacity.rates import row_mbps
from pathgauge.protocols.udpstp.messages import SendingRate
from pathgauge.protocols.udpstp.sending_rate import describe_rate, follow_rate, streams_mbps

WORD = st.integers(0, 2**32 - 1) | st.integers(0, 2000)


@pytest.mark.parametrize("packet_bytes", [1250, 1500, 9000])
def test_every_row_to_20_gbit_is_described_within_what_udpst_can_send(packet_bytes):
    for row in range(0 if packet_bytes < 9000 else 1001, 1101):
        rate = describe_rate(row_mbps(row), packet_bytes)
        assert max(rate.burst1, rate.burst2) <= 100
        assert all(100 <= us < 10**6 for us in (rate.interval1_us, rate.interval2_us) if us)
        for header_bytes in (28, 48):
            [stream] = follow_rate(rate, header_bytes, 9000, 1e5)
            assert stream.payload_bytes + header_bytes == packet_bytes
            assert streams_mbps((stream,), header_bytes) == pytest.approx(row_mbps(row), rel=0.002)


def test_udpsts_rows():
    row_0 = SendingRate(0, 0, 0, 50_000, 0, 0, 0x80000000 | 1222)
    assert follow_rate(row_0, 28, 1250, 1e5) == ((1222, 20),)
    row_994 = SendingRate(100, 1222, 9, 1000, 1222, 9, 472)
    assert follow_rate(row_994, 48, 1250, 1e5) == ((1202, 99_000), (452, 1000))
    jumbo_7200 = SendingRate(100, 8972, 10)
    assert follow_rate(jumbo_7200, 28, 1250, 1e5) == ((1222, 720_000),)


@given(st.builds(SendingRate, *[WORD] * 7), st.sampled_from([28, 48]))
def test_a_client_keeps_its_bounds_whatever_it_is_told(rate, header_bytes):
    streams = follow_rate(rate, header_bytes, 1250, 100)
    assert len(streams) <= 3
    assert streams_mbps(streams, header_bytes) <= 100.000001
    assert all(32 <= size <= 1250 - header_bytes and per_s >= 0.01 for size, per_s in streams)
