"""Recorded arrival logs."""

from mcra_gym.traces.trace import MAX_SLOTS, Trace

__all__ = ["MAX_SLOTS", "Trace"]
