"""How a client asks for the tracking search, and how a server confirms it.

rateAdjAlgo has code points only for B and C, so it names the algorithm that any other server runs.
The request is made with values that are legal and that such a server reads as a plain request:

- Usually, the "starting row" bit together with the default row. RFC 9946 §7.1 starts the search at
  the lowest rate with or without the bit, and no other client sets it.
- With a starting row of the user's own, or with an error threshold that the user has set to the
  default value, highSpeedDelta is 0 instead. The error threshold is then fixed.

A server that runs the tracking search sets highSpeedDelta, which that search does not use, to 255,
or to 253 if it also holds the rate to a limit that the client did not ask for.
Other servers return the value that was asked for, or a lower one, or a default in place of 0.
"""

from msgspec.structs import replace

from pathgauge.metrics.capacity.settings import Direction, Parameters, Settings
from pathgauge.protocols.udpstp.messages import Activation

_ASKING_STEP_ROWS = 0
_CONFIRMING_STEP_ROWS = 255
_LIMITING_STEP_ROWS = 253
_DEFAULT_ERRORS = Parameters().sequence_errors


def without_tracking(settings: Settings) -> Settings:
    """What runs where the server has no tracking search."""
    if settings.algorithm != "tracking":
        return settings
    algorithm = "c" if settings.quick else "b"
    return replace(settings, algorithm=algorithm, adaptive_sequence_errors=False)


def request_for(direction: Direction, settings: Settings) -> Activation:
    plain = without_tracking(settings)
    if settings.algorithm != "tracking":
        return Activation(direction=direction, parameters=plain)
    is_default = settings.sequence_errors == _DEFAULT_ERRORS
    fixes_default = is_default and not settings.adaptive_sequence_errors
    if settings.start_rate_mbps is None and not fixes_default:
        return Activation(direction=direction, parameters=plain, starts_at_default_row=True)
    asking = replace(plain, fast_step_rows=_ASKING_STEP_ROWS)
    return Activation(direction=direction, parameters=asking)


def _asks_by_step(request: Activation) -> bool:
    return request.parameters.fast_step_rows == _ASKING_STEP_ROWS


def asks_for_tracking(request: Activation) -> bool:
    return request.starts_at_default_row or _asks_by_step(request)


def _confirming_step_rows(request: Activation, has_own_limit: bool) -> int:
    """The result differs from the request's value, so that an echo is no confirmation."""
    step_rows = _LIMITING_STEP_ROWS if has_own_limit else _CONFIRMING_STEP_ROWS
    return step_rows - (request.parameters.fast_step_rows == step_rows)


def confirmation(request: Activation, granted: Parameters, has_own_limit: bool) -> Parameters:
    """The parameters of a response that announces the tracking search."""
    return replace(granted, fast_step_rows=_confirming_step_rows(request, has_own_limit))


def announces_own_limit(request: Activation, response: Activation) -> bool:
    return response.parameters.fast_step_rows == _confirming_step_rows(request, True)


def is_confirmed(request: Activation, response: Activation) -> bool:
    is_plain = response.parameters.fast_step_rows == _confirming_step_rows(request, False)
    return is_plain or announces_own_limit(request, response)


def with_tracking(request: Activation, granted: Parameters) -> Parameters:
    """What both ends run once the tracking search is confirmed."""
    is_default = request.parameters.sequence_errors == _DEFAULT_ERRORS
    return replace(
        granted,
        algorithm="tracking",
        adaptive_sequence_errors=is_default and not _asks_by_step(request),
    )


def must_ask_again(request: Activation, response: Activation, wanted: Parameters) -> bool:
    """A server without the tracking search put its own step in place of our 0."""
    step_rows = response.parameters.fast_step_rows
    is_other = not is_confirmed(request, response) and step_rows != wanted.fast_step_rows
    return _asks_by_step(request) and is_other
