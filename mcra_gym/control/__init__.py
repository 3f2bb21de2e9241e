"""What a controller is and is told, how one is found, and running estimates for it."""

from mcra_gym.control.interface import Controller, Range, Setting, View

__all__ = ["Controller", "Range", "Setting", "View"]
