"""The command as a user runs it, and its counts beside tshark's."""

import gzip
import random
import re
import signal
import subprocess

import msgspec
import pytest

from pathgauge import RtpReport
from tests.captures.rtp.captures import EXAMPLE, call, merged, section
from tests.rigs.processes import PATHGAUGE, unread_bytes, wait_for


def test_counts_agree_with_tshark(need, local, save):
    tshark, chance = need("tshark"), random.Random(1)

    def marks(choices, count):
        return "1111" + "".join(chance.choices(choices, k=count)) + "1" * 8

    timeline = merged(
        call(marks("1" * 30 + "0", 6000), 63000, 2**32 - 9999, ssrc=1),
        call(marks("1111110XX_", 500), ssrc=2, kind=8, ports=(6004, 5004)),
        call(marks("1111110XDD", 500), ssrc=3, source="2001:db8::1", destination="2001:db8::2"),
        call(marks("111100", 500), ssrc=4, kind=111, ticks=960),
    )
    path = save(section(timeline), "calls.pcapng")
    listed = local.run(tshark, "-nqr", path, "-d", "udp.port==5004,rtp", "-z", "rtp,streams")
    rows = re.findall(r"0x([0-9A-F]{8}) .*? (\d+) +(-?\d+) \(", listed.stdout)
    theirs = {int(ssrc, 16): (int(packets), int(lost)) for ssrc, packets, lost in rows}
    streams = local.report("rtp", path)["streams"]
    # As in RFC 3550 §6.4.1, tshark lets each duplicate cancel a loss.
    ours = {each["ssrc"]: (each["packets"], each["lost"] - each["duplicates"]) for each in streams}
    assert (len(ours), ours) == (4, theirs)


def test_the_text_leads_with_the_answer_and_keeps_a_name_harmless(local, save):
    done = local.pathgauge("rtp", save(call(EXAMPLE), "a\x1b[2J\udcff.pcap"), "-v")
    lines = done.stdout.splitlines()
    assert (done.code, lines[1].split()[:6]) == (0, ["0", "0x11223344", "5", "2", "1", "23"])
    assert "buffer: fixed, 60 ms" in done.stdout
    assert all(line.isprintable() and (len(line) <= 80 or "pcap" in line) for line in lines)


def test_the_document_states_the_policy(local, save):
    done = local.pathgauge(
        "rtp", save(call(EXAMPLE)), "--jitter-buffer=80ms", "--gmin=16", "--json"
    )
    report = msgspec.json.decode(done.stdout, type=RtpReport)
    assert (report.jitter_buffer.nominal_s, report.gmin) == (0.08, 16)
    assert (report.metrics[0].value, report.metrics[0].name) == (0, "custom_burst_discards_count")


@pytest.mark.parametrize(
    ("suffix", "options", "said"),
    [
        ("", [], "not a pcap"),
        (".missing", [], "No such file"),
        pytest.param("x" * 300, [], "name too long", id="long_name"),
        ("", ["--jitter-buffer", 60], "as in 60ms"),
    ],
)
def test_a_mistake_is_exit_2_with_a_document(local, save, suffix, options, said):
    done = local.pathgauge("rtp", f"{save(b'some text')}{suffix}", *options, "--json")
    assert (done.code, said in " ".join(done.stderr.split())) == (2, True)
    assert not msgspec.json.decode(done.stdout, type=RtpReport).ok


def test_a_pipe_is_read_to_its_end():
    content = gzip.compress(section(call(EXAMPLE)))
    done = subprocess.run([*PATHGAUGE, "rtp", "-", "--json"], input=content, capture_output=True)
    report = msgspec.json.decode(done.stdout, type=RtpReport)
    assert (done.returncode, report.file, report.streams[0].packets) == (0, "-", 23)


def test_a_signal_ends_a_silent_pipe_with_what_has_come():
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*PATHGAUGE, "rtp", "-", "--json"], **ends) as process:
        process.stdin.write(section(call("1" * 2000)))  # more than a pipe holds, so it is reading
        process.stdin.flush()
        wait_for(lambda: not unread_bytes(process.stdin))
        process.send_signal(signal.SIGINT)
        report = msgspec.json.decode(process.stdout.read(), type=RtpReport)
    assert (process.returncode, report.streams[0].packets) == (130, 2000)


def test_the_page_plots_each_stream(local, save, tmp_path):
    path = save(merged(call(EXAMPLE * 10), call("1" * 200, ssrc=2)))
    local.pathgauge("rtp", path, "--output", tmp_path / "result")
    local.pathgauge("report", tmp_path / "result", "--html", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "10 of 440 packets were lost, and a jitter buffer would discard 70" in page
    assert all(
        f"Stream {at}: {e}" in page for at in (0, 1) for e in ("delay variation", "loss and")
    )
