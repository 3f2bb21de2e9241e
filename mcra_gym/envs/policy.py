"""The released path of `EnvPolicy`, which lives with the modes that it uses."""

from mcra_gym.modes.policy import EnvPolicy

__all__ = ["EnvPolicy"]
