"""Multi-channel random access with replicas, as a Gymnasium environment."""

__version__ = "1.0.0"
