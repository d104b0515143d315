"""How well a recording bears out an orbit of a map that was fitted to it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Support:
    """The stretches of the data that follow an orbit for a full turn and two steps more.

    Attributes:
        count: How many do so to within the noise.
        distance: The largest gap along the nearest stretch, in standard deviations of the data.
    """

    count: int
    distance: float
