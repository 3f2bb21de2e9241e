"""Controllers outside the simulator, on the counts of a testbed, a log or another simulator."""

from mcra_gym.station.base_station import BaseStation

__all__ = ["BaseStation"]
