"""The native receiver, built on a stand-in kernel: no test may step the host's own clock."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CORE = Path(__file__).parents[2] / "src/pathgauge/engine/c"


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")
@pytest.mark.lab
def test_a_datagram_queued_between_a_read_and_a_clock_step_keeps_its_time(tmp_path):
    program = tmp_path / "program"
    sources = [
        Path(__file__).with_name("step_during_read.c"),
        CORE / "receiver.c",
        CORE / "tally.c",
    ]
    renames = [f"-D{name}=stand_in_{name}" for name in ("clock_gettime", "recvmmsg")]
    options = ["-std=c11", "-D_GNU_SOURCE", "-pthread", f"-I{CORE}", *renames]
    subprocess.run(["cc", *options, *sources, "-o", program], check=True)
    errors_ns = [int(subprocess.check_output([program, step_ms])) for step_ms in ("5000", "-5000")]
    assert errors_ns == [0, 0]
