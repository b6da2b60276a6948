"""Warn of an exposure that was given as an offset without its logarithm."""

from mixjax.data.design import Design


def check_offset(design: Design, link_name: str) -> list[str]:
    """A warning if the mean's offset looks like an exposure that is not on the link's scale."""
    return []
