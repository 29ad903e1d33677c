"""A result's advice, and the command that follows it."""

from pathgauge.metrics.capacity.results import CapacityResult


def run_sentence(command: str | None) -> str:
    """The end of `advice`. Programs found the command there before it had a field."""
    return f" Run `{command}`." if command else ""


def advice_alone(result: CapacityResult) -> str | None:
    return result.advice and result.advice.removesuffix(run_sentence(result.advised_command))
