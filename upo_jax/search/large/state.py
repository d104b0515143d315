"""All that a search by recurrences knows between two rounds, as arrays that a checkpoint can hold."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from upo_jax.orbits.orbit import Orbit
from upo_jax.solve.large.shooting import Candidate
from upo_jax.systems.conditions.alignment import Twist
from upo_jax.systems.large.propagator import Propagator

Record = dict[str, np.ndarray]


def of_candidate(candidate: Candidate) -> Record:
    (*arrays, (word, angles)), names = candidate, ("points", "times", "steps", "word", "angles")
    return dict(zip(names, [*arrays, np.array(word, int), angles]))  # type: ignore[arg-type]


def candidate_of(record: Record) -> Candidate:
    twist = Twist(tuple(record["word"].tolist()), record["angles"])
    return Candidate(record["points"], record["times"], record["steps"], twist)


def of_orbit(orbit: Orbit) -> Record:
    return {name: np.asarray(value) for name, value in vars(orbit).items() if value is not None}


def orbit_of(record: Record) -> Orbit:
    fields: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in record.items()}
    shift = fields["shift"] if np.ndim(fields["shift"]) == 0 else tuple(fields["shift"].tolist())
    fields |= {"symmetry": tuple(map(int, fields["symmetry"])), "shift": shift}
    return Orbit(**fields)


def _joined(name: str, records: Sequence[Record]) -> Record:
    return {f"{name}.{k}.{key}": array for k, record in enumerate(records) for key, array in record.items()}


def _split(name: str, arrays: Mapping[str, np.ndarray]) -> list[Record]:
    records: dict[int, Record] = {}
    for key in (key for key in arrays if key.startswith(f"{name}.")):
        _, number, own = key.split(".")
        records.setdefault(int(number), {})[own] = arrays[key]
    return [records[number] for number in sorted(records)]


def packed(records: Sequence[Record]) -> np.ndarray:
    """Return records as one array of bytes, which hosts can share."""
    arrays: Any = _joined("record", records)
    np.savez(file := io.BytesIO(), **arrays)
    return np.frombuffer(file.getbuffer(), np.uint8)


def unpacked(data: np.ndarray) -> list[Record]:
    """Undo `packed`."""
    with np.lib.npyio.NpzFile(io.BytesIO(data.data), allow_pickle=False) as archive:
        return _split("record", archive)


@dataclass(frozen=True, eq=False)
class State:
    """Candidates are at the propagator's resolution, or at an earlier one."""

    propagator: Propagator
    ends: np.ndarray  # (lanes, size): where the trajectories have got to
    longest: float  # the duration up to which recurrences are sought
    known: tuple[Candidate, ...] = ()  # every one that has closed, listed or not
    verified: int = 0  # how many of those have been judged
    orbits: tuple[Orbit, ...] = ()
    tried: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the durations of the seeds that brought nothing

    def to_arrays(self) -> Record:
        own = self.propagator
        numbers = {"scale": own.scale, "step": own.step, "elements": own.elements, "diagonal": own.numbers.diagonal}
        numbers |= {"ends": self.ends, "longest": self.longest, "verified": self.verified, "tried": self.tried}
        lists = _joined("known", list(map(of_candidate, self.known))) | _joined(
            "orbit", list(map(of_orbit, self.orbits))
        )
        return {name: np.asarray(value) for name, value in numbers.items() if value is not None} | lists

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], like: Propagator) -> "State":
        numbers, step, elements = (
            like.numbers._replace(diagonal=arrays.get("diagonal")),
            arrays["step"],
            arrays["elements"],
        )
        propagator = replace(like, numbers=numbers, scale=arrays["scale"], step=float(step), elements=int(elements))
        known, orbits = tuple(map(candidate_of, _split("known", arrays))), tuple(map(orbit_of, _split("orbit", arrays)))
        return cls(
            propagator,
            arrays["ends"],
            float(arrays["longest"]),
            known,
            int(arrays["verified"]),
            orbits,
            arrays["tried"],
        )
