"""What has been proven of an orbit."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Proof:
    """The outcome of `prove`. It is true if it holds.

    Attributes:
        holds: Whether exactly one orbit of the same prime period lies within `radius` of the orbit's points.
        radius: The largest gap in any coordinate of any point, in the system's units; NaN without a proof.
        lyapunov: Two numbers between which that orbit's exponent lies.
        reason: Why there is no proof; empty if there is one.
        subject: A digest of what it was proven for: the function's operations and constants, its parameters and its
            angles. It takes no part in comparing proofs.
    """

    holds: bool
    radius: float = math.nan
    lyapunov: tuple[float, float] = (-math.inf, math.inf)
    reason: str = ""
    subject: str = field(default="", compare=False)

    def __bool__(self) -> bool:
        return self.holds
