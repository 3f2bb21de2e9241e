"""The classical rules for devices that choose for themselves."""

from .aloha import Aloha, ThresholdAloha
from .aloha_q import AlohaQ
from .backoff import Backoff
from .schedules import OldestFirst, RoundRobin

__all__ = ["Aloha", "AlohaQ", "Backoff", "OldestFirst", "RoundRobin", "ThresholdAloha"]
