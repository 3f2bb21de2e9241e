"""What a controller is and is told, what it announces, and how one is found."""

from mcra_gym.control.announcement import Announcement
from mcra_gym.control.interface import Controller, Range, Setting, View

__all__ = ["Announcement", "Controller", "Range", "Setting", "View"]
