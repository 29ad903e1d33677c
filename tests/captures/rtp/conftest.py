import pytest

from pathgauge import analyze_rtp
from tests.captures.rtp.captures import pcap


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Writes a file's bytes, or a timeline as pcap."""
    folder = tmp_path_factory.mktemp("rtp")

    def write(content, name="call.pcap"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else pcap(content))
        return folder / name

    return write


@pytest.fixture(scope="session")
def analyze(save):
    return lambda content, **options: analyze_rtp(save(content), **options)
