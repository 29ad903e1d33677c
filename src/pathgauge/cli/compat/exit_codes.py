"""udpst's exit codes, and our failures in terms of its flags."""

from msgspec.structs import replace

from pathgauge.base.errors import Failure, PathgaugeError, UsageError
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.messages import ActivationCode, SetupCode

SUCCESS = 0
# Warnings. "Local" is what this end noticed, and "remote" what its peer reported.
SERVER_SILENT = 1
LOCAL_STATUS_LOST, REMOTE_STATUS_LOST = 2, 3
LOCAL_TRAFFIC_STOPPED, REMOTE_TRAFFIC_STOPPED = 4, 5
LOCAL_BLEACHING, REMOTE_BLEACHING = 7, 8
CONFIGURATION, KEY_FILE = 50, 51
START_UP = 75
SETUP_REFUSED, ACTIVATION_REFUSED = 100, 150
NO_CONNECTION = 200
OTHER = 255

_BY_FAILURE = {
    "name_not_found": START_UP,
    "bad_host": START_UP,
    "bad_interface": START_UP,
    "host_error": START_UP,
    "clock_skew": SETUP_REFUSED + SetupCode.BAD_TIME,
    "version_mismatch": SETUP_REFUSED + SetupCode.BAD_VERSION,
    "refused": SETUP_REFUSED,
    "fixed_rate_refused": ACTIVATION_REFUSED + ActivationCode.REFUSED,
    "parameters_refused": ACTIVATION_REFUSED + ActivationCode.REFUSED,
    "parameters_unacceptable": ACTIVATION_REFUSED,
    "interrupted": OTHER,
    "implausible": OTHER,
    "no_sub_interval": OTHER,
}
_SAME_KEY = "Give both ends the same key and key id, with -a and -y, or -K."
_HINTS = {
    "packet_sizes_refused": "Give -j and -T to both ends or to neither.",
    "key_not_wanted": "Leave out -a and -K, or give the server the key.",
    "key_required": _SAME_KEY,
    "key_refused": _SAME_KEY,
    "auth_mode_refused": "Use `pathgauge test --auth-mode`.",
    "version_mismatch": "Use `pathgauge test --wire`.",
    "no_answer": f"Check that the server runs and its UDP port is open. {_SAME_KEY}",
    "port_closed": "Start a server there, or check -p and the firewall.",
    "data_port_blocked": "Open the server's ephemeral UDP ports.",
    "packet_loss": "Try again, or lower -C.",
    "bandwidth_required": "Pass -B, a little above the rate that you expect.",
    "bandwidth_exceeded": "Lower -B, or try again later.",
    "connections_refused": "Lower -C.",
    "fixed_rate_refused": "Leave out -I, or give `pathgauge serve` --allow-fixed-rate.",
    "peer_lost": "Check the server and the link. If the path has no jumbo frames, give both ends -j.",
    "load_blocked": "Leave out -T, or use `pathgauge test --packet-size`.",
    "cannot_listen": "Give one of this host's addresses, and a free port with -p.",
}


def in_udpst_terms(failure: Failure) -> Failure:
    message = failure.message.replace(" (see --wire)", "")
    return replace(failure, message=message, hint=_HINTS.get(failure.code, failure.hint))


def of_start(error: PathgaugeError) -> int:
    if error.code in ("bad_key_file", "no_key"):
        return KEY_FILE
    return CONFIGURATION if isinstance(error, UsageError) else START_UP


def of_test(failure: Failure, machine: ClientConnection | None) -> int:
    """`machine` is the connection that had this failure."""
    refusal_code = machine.claimed_refusal_code if machine else None
    if machine and refusal_code and not machine.refusal_code and machine.record.settings.auth_mode:
        return SETUP_REFUSED + SetupCode.AUTH_FAILED  # whatever an unverified answer claims
    if failure.code in _BY_FAILURE:
        return int(_BY_FAILURE[failure.code])
    return SETUP_REFUSED + refusal_code if refusal_code else NO_CONNECTION
