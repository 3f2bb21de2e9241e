"""Stable-Baselines3 seeds and draws from the generators that the whole process shares."""

from mcra_gym.support.generators import borrowed_generators

__all__ = ["borrowed_generators"]
