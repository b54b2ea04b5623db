"""Block fading: which of a batch's vectors share a channel. It loads no framework."""

from typing import Any, NamedTuple


class Blocks(NamedTuple):
    """The channels of frames with `uses` vectors each.

    A channel lasts for the whole frames that fit into `coherence`. If it is shorter than a frame,
    the frame's last one is cut short. So no frame depends on part of another.
    """

    coherence: int
    uses: int

    @property
    def frames(self) -> int:
        """The frames of a group, which shares no channel with another."""
        return max(self.coherence // self.uses, 1)

    @property
    def length(self) -> int:
        """The vectors on a channel that is not cut short."""
        return min(self.coherence, self.frames * self.uses)

    @property
    def channels(self) -> int:
        """The channels of a group."""
        return -(-self.uses // self.length)

    @property
    def mean_length(self) -> float:
        return self.frames * self.uses / self.channels

    def place(self, index: Any) -> Any:
        """The place of a batch's vector among channels that are all filled up to `length`."""
        size = self.frames * self.uses
        return index // size * (self.channels * self.length) + index % size
