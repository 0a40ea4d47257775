"""The front door, and changing a campaign that is under way."""

from mfbo_uq.campaign.campaign import Campaign, PathLike

__all__ = ["Campaign", "PathLike"]
