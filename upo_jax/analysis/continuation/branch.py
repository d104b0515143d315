"""What `follow` returns."""

from dataclasses import dataclass, field

import numpy as np

from upo_jax.orbits.orbit import Orbit, flattened
from upo_jax.orbits.records import INTERRUPTED, TIME_LIMIT
from upo_jax.orbits.table import Table, table_of, with_parameters

FOLD = "fold"
BRANCH_POINT = "branch point"
PERIOD_DOUBLING = "period doubling"
NEIMARK_SACKER = "Neimark-Sacker"

REACHED = "reached stop"
TURNED_BACK = "turned back"
CLOSED_LOOP = "closed loop"
MERGED = "merged"
EQUILIBRIUM = "equilibrium"
LEFT_BOUNDS = "left the bounds"
UNBOUNDED = "unbounded"
STALLED = "stalled"
GRAZING = "grazing"
TIMELESS = "zero time"
STEP_LIMIT = "step limit"

_ENDINGS = {
    REACHED: "it reached stop",
    TURNED_BACK: "it turned back, and reached `back` instead of stop; to follow it further, move `back`",
    CLOSED_LOOP: "it is a closed loop, and came back to the first orbit",
    MERGED: "it merged with the orbit of half its period, which doubles there",
    EQUILIBRIUM: "it shrank onto an equilibrium, as at a Hopf bifurcation",
    LEFT_BOUNDS: "the next orbit lies outside the bounds; widen them to go on",
    UNBOUNDED: "the orbit runs off to infinity",
    STALLED: "no step, however short, led on; the system is not smooth there, or the orbit is not isolated, "
    "grazes the section, or nears a homoclinic loop",
    GRAZING: "the orbit grazes a guard, or meets two at once, so its impacts change; search at a value beyond",
    TIMELESS: "the time of a step falls to zero, and must stay positive",
    STEP_LIMIT: "it used up its steps; raise max_steps",
    TIME_LIMIT: "it stopped at the time limit; allow more time, or follow on from the last orbit",
    INTERRUPTED: "it was interrupted",
}


@dataclass(frozen=True)
class Bifurcation:
    """A point of a branch at which a multiplier is on the unit circle.

    Attributes:
        kind: "fold", where the branch turns back; "branch point", where another branch of the same period
            crosses it (transcritical or pitchfork); "period doubling"; or "Neimark-Sacker".
        value: The parameter's value.
        orbit: The orbit there.
        parameter: The parameter's name.
        tangent: The direction of its branch: how `orbit.points`, flattened, and then the value change along it.
    """

    kind: str
    value: float
    orbit: Orbit
    parameter: str | None = field(default=None, compare=False, repr=False)
    tangent: np.ndarray | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """An orbit followed along one parameter.

    Attributes:
        system: The system's name.
        parameter: The parameter's name.
        values: Its values (n,), in the order of the branch; they turn back at a fold.
        orbits: The orbit at each value. The bifurcations are among them.
        bifurcations: In the order of the branch.
        ended: "reached stop", "turned back", "closed loop", "merged", "equilibrium", "left the bounds",
            "unbounded", "grazing", "zero time", "stalled", "step limit", "time limit" or "interrupted". Printing the
            branch explains it.
        wrap: Each coordinate's modulus, or None.
    """

    system: str
    parameter: str
    values: np.ndarray
    orbits: tuple[Orbit, ...]
    bifurcations: tuple[Bifurcation, ...]
    ended: str
    wrap: tuple[float | None, ...]

    def __len__(self) -> int:
        return len(self.orbits)

    def table(self) -> Table:
        """Return the parameter, the columns of `Orbits.table`, and `bifurcation`: its kind, or else empty."""
        kinds = {id(b.orbit): b.kind for b in self.bifurcations}
        table = table_of([list(map(flattened, self.orbits))], len(self.wrap))
        table["bifurcation"] = np.array([kinds.get(id(orbit), "") for orbit in self.orbits])
        return with_parameters({self.parameter: self.values}, table)

    def __repr__(self) -> str:
        name, (first, last) = self.parameter, self.values[[0, -1]]
        heading = f"Branch of {len(self)} orbits of period {self.orbits[0].period} of {self.system}, "
        rows = [f"  {b.kind:<15} at {name} = {b.value:z.10g}" for b in self.bifurcations] or ["  no bifurcation"]
        ending = f"Ended at {name} = {last:z.10g}: {_ENDINGS[self.ended]}."
        return "\n".join([f"{heading}from {name} = {first:z.10g}", *rows, ending])
