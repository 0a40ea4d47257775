"""The earlier name of `designs.read_designs`."""

from mfbo_uq.io.tables.designs import read_designs as read_places

__all__ = ["read_places"]
