"""Kernels and processors other than this one."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY, PATHGAUGE


def test_a_kernel_without_udp_segment_still_sends_whole_datagrams(lab, need, tmp_path):
    library, source = tmp_path / "old_kernel.so", Path(__file__).with_name("old_kernel.c")
    subprocess.run([need("cc"), "-shared", "-fPIC", source, "-o", library], check=True)
    lab.server.serve("--allow-fixed-rate")
    shape = ("test", SERVER, "--up", "--rate", 40, "--duration", 2, "--json")
    done = lab.client.run(*PATHGAUGE, *shape, key=KEY, env={"LD_PRELOAD": str(library)})
    [result] = done.document["results"]
    assert (done.code, result["at_maximum"]["lost"], result["warnings"]) == (0, 0, [])


@pytest.mark.parametrize(
    ("machine", "triplet"),
    [
        ("mips", "mipsel-linux-gnu"),
        ("alpha", "alpha-linux-gnu"),
        ("sparc64", "sparc64-linux-gnu"),
        ("parisc", "hppa-linux-gnu"),
        ("armv7l", "arm-linux-gnueabihf"),
    ],
)
@pytest.mark.lab
def test_without_the_native_engine_socket_options_are_that_processors(machine, triplet):
    from pathgauge.host.system import options_of

    folder = Path("/usr", triplet, "include")
    if not folder.exists():
        pytest.skip("Debian's linux-libc-dev-*-cross packages are not installed")
    own = (folder / "asm/socket.h").read_text()
    header = (folder / "asm-generic/socket.h").read_text() if "asm-generic/socket" in own else own
    for name, number in options_of(machine)._asdict().items():
        assert number == int(re.search(rf"SO_{name.upper()}(?:_OLD)?\s+(\d\w*)", header)[1], 0), (
            name
        )
