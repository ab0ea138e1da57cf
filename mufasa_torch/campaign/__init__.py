"""Campaigns: adaptive sampling by the names of inputs and sources, with ask, tell and save."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mufasa_torch.campaign.campaign import Campaign

__all__ = ["Campaign"]


def __getattr__(name: str) -> Any:
    # A study file is checked with `specs`, which should not wait for torch to be imported.
    if name == "Campaign":
        from mufasa_torch.campaign.campaign import Campaign

        return Campaign
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
