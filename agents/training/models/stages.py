"""The former path of `transforms`."""

from .transforms import Normalize

__all__ = ["Normalize"]
