"""The pipeline that adds candidates to a shelf: close, identify, rank, verify."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices, sharing
from upo_jax.backend.tiles import CACHE_ENTRIES
from upo_jax.loops import closing, floquet, identity, newton, polish
from upo_jax.loops import shelf as shelves
from upo_jax.loops.shelf import Shelf
from upo_jax.loops.verify import Contest, verify
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space

# A batch settles this many loops that float64 cannot place, and so many more for each known orbit.
_SETTLED = (12, 2)


class Intake(NamedTuple):
    """What a batch of candidates led to."""

    shelf: Shelf
    new: np.ndarray  # the rows of `shelf` that it added
    doubts: Shelf  # closed loops that could be neither verified nor refuted
    unlisted: tuple[str, ...] = ()  # statuses that say why loops that were not isolated gave no orbit


def recognisable(shelf: Shelf) -> np.ndarray:
    """Return a shelf's loops as the cheap stepper closes them."""
    return shelf.rough if shelf.rough.size else shelf.loops


def refined(dynamics: Dynamics, guesses: np.ndarray) -> Intake:
    """Return the verified prime orbits that guesses (n, period, dim) lead to."""
    rough = closing.approach(dynamics.cheap, dynamics.space, dynamics.quotient.folded(guesses), newton.LONG_PATIENCE)
    return admit(dynamics, shelves.empty(dynamics, guesses.shape[1]), rough)


def admit(
    dynamics: Dynamics,
    shelf: Shelf,
    rough: polish.Closed,
    met: np.ndarray | None = None,
    keep: int | None = None,
    draft: bool = False,
    wanted: int | None = None,
) -> Intake:
    """Polish roughly closed loops, and shelve the new prime orbits; only the `keep` best, of which `wanted` count.

    A search also names the rows of the shelf that its other candidates `met`. One that fell back to the orbit that it
    was made from is no evidence that the search finds that orbit. The loops of a `draft` only seed candidates, and are
    not verified.
    """
    space, searching, met = dynamics.space, met is not None, np.zeros(0, int) if met is None else met
    if len(rough) == 0:
        return Intake(_hit(shelf, met), np.zeros(0, int), shelf[:0])
    rough = replace(rough, loops=dynamics.quotient.folded(rough.loops))
    rough = rough[identity.is_prime(space, rough.loops, rough.radius)]
    key, keys = identity.keys(space, rough.loops), identity.keys(space, shelf.rough) if shelf.rough.size else shelf.key
    row, found = identity.matches(space, rough.loops, rough.radius, recognisable(shelf), shelf.radius, keys, key)
    met = np.concatenate([met, found[found != rough.source[row]]])
    rough, key = rough.without(row), np.delete(key, row)
    rough = rough[identity.distinct(space, rough.loops, rough.radius, key)]
    if keep is not None and len(rough) and len(rough) + len(shelf) > keep:
        rough = rough[_promising(dynamics, shelf, rough.loops, keep)]
    if len(rough) == 0:
        return Intake(_hit(shelf, met), np.zeros(0, int), shelf[:0])

    fresh, flat_loops, met_late = _polished(dynamics, shelf, rough.loops, draft)
    met = np.concatenate([met, met_late])
    if draft:  # a thin chain yields loops without end that float64 cannot place, and a few seed as well as many
        vague = np.flatnonzero(fresh.radius >= identity.LARGEST_RADIUS)
        room = max(0, _SETTLED[0] - int((shelf.radius >= identity.LARGEST_RADIUS).sum()))
        return _ranked(_hit(shelf, met), fresh.without(vague[room:]), keep)

    most = _SETTLED[0] + _SETTLED[1] * len(shelf) if searching else None
    fresh, doubts, unlisted = verify(
        dynamics, fresh, flat_loops, most, Contest(wanted, shelf.lyapunov) if wanted else None
    )
    row, met_last = identity.matches(space, fresh.loops, fresh.radius, shelf.loops, shelf.radius, shelf.key, fresh.key)
    intake = _ranked(_hit(shelf, np.concatenate([met, met_last])), fresh.without(row), keep)
    return intake._replace(doubts=doubts, unlisted=unlisted)


def _polished(dynamics: Dynamics, shelf: Shelf, rough: np.ndarray, draft: bool) -> tuple[Shelf, np.ndarray, np.ndarray]:
    """Return the new orbits that rough loops lead to, the flat loops, and the rows of the shelf that are met."""
    space = dynamics.space

    def part(loops: np.ndarray) -> sharing.Arrays:
        closed, flat = polish.polish(dynamics.exact, space, identity.from_first_point(space, loops))
        closed = replace(closed, loops=dynamics.quotient.folded(closed.loops))
        # Just past a period doubling, only verifying can tell a loop from a shorter one run twice.
        sharp = np.inf if draft else max(identity.DEFAULT_RADIUS, 100 * dynamics.exact.noise)
        real = identity.is_prime(space, closed.loops, np.minimum(closed.radius, sharp))
        real &= dynamics.are_orbits(closed.loops) & dynamics.quotient.phased(closed.loops)
        real &= space.contains(closed.loops, slack=0 if draft else closed.radius[:, None, None])
        closed, flat_loops = closed[real & ~flat], closed.loops[real & flat]
        row, met = identity.matches(space, closed.loops, closed.radius, shelf.loops, shelf.radius, shelf.key)
        closed = closed.without(row)
        fresh = shelves.measured(dynamics, closed, loops[closed.source, : shelf.rough.shape[1]])
        return flat_loops, met, *fresh.columns()

    shares = [rough[rows] for rows in polish.shares(dynamics.exact, rough)]
    parts = sharing.spread(part, shares, lambda loops: (loops, draft, shelf.key), on_host=True)
    fresh = Shelf.joined([Shelf(*arrays[2:]) for arrays in parts])
    flat, met = (np.concatenate([arrays[k] for arrays in parts]) for k in (0, 1))
    return fresh[identity.distinct(space, fresh.loops, fresh.radius, fresh.key)], flat, met


def adopt(dynamics: Dynamics, shelf: Shelf, wanted: int | None) -> Intake:
    """Verify a shelf that was filled without that stage, as a draft's is."""
    most = _SETTLED[0] + _SETTLED[1] * int((shelf.radius < identity.LARGEST_RADIUS).sum())
    orbits, doubts, _ = verify(dynamics, shelf, shelf.loops[:0], most, Contest(wanted, np.zeros(0)) if wanted else None)
    return _ranked(shelf[:0], orbits, None)._replace(doubts=doubts)


def including(space: Space, intake: Intake, orbits: list[Shelf]) -> Intake:
    """Return an intake with verified orbits from elsewhere, if they have its period, in place of their copies.

    Those with no error are in doubt.
    """
    for more in (part for part in orbits if len(part) and part.period == intake.shelf.period):
        if np.isnan(more.error).any():
            intake = intake._replace(doubts=Shelf.joined([intake.doubts, more]))
            continue
        shelf = intake.shelf
        copies = identity.matches(space, more.loops, more.radius, shelf.loops, shelf.radius, shelf.key)[1]
        ranked = _ranked(shelf.without(copies), more, None)
        intake = intake._replace(shelf=ranked.shelf, new=np.arange(len(ranked.shelf)))
    return intake


def merged(space: Space, shelf: Shelf, more: Shelf) -> Shelf:
    """Return the verified orbits of two shelves, each once, with the hits of both."""
    theirs, ours = identity.matches(space, more.loops, more.radius, shelf.loops, shelf.radius, shelf.key)
    return _ranked(_hit(shelf, ours, more.hits[theirs]), more.without(theirs), None).shelf


def _hit(shelf: Shelf, rows: np.ndarray, times: np.ndarray | int = 1) -> Shelf:
    hits = shelf.hits.copy()
    hits[rows] += times
    return replace(shelf, hits=hits)


def _ranked(shelf: Shelf, fresh: Shelf, keep: int | None) -> Intake:
    if len(fresh) == 0:
        return Intake(shelf, np.zeros(0, int), fresh)
    both = Shelf.joined([shelf, fresh])
    order = np.argsort(both.lyapunov, kind="stable")[:keep]
    return Intake(both[order], np.flatnonzero(order >= len(shelf)), fresh[:0])


def _promising(dynamics: Dynamics, shelf: Shelf, loops: np.ndarray, keep: int) -> np.ndarray:
    """Return the loops that would rank among the best, judged before the costly exact closing."""

    def exponents(loops: np.ndarray) -> np.ndarray:
        _, times, jacobians = dynamics.cheap.linked(loops.T)
        return floquet.eigenvalues_of_product(jacobians)[0].max(axis=1) / times.sum(axis=0)

    inside = np.flatnonzero(dynamics.space.contains(loops, slack=100 * dynamics.cheap.error))
    chunks = np.array_split(loops[inside], 1 + loops[inside].size * loops.shape[2] // CACHE_ENTRIES)
    estimates = np.concatenate(devices.spread(exponents, chunks, on_host=True))
    # An orbit must beat a known one by more than rounding, or equal exponents would swap places forever.
    order = np.argsort(np.concatenate([shelf.lyapunov, estimates + 1e-12]), kind="stable")[:keep]
    return inside[order[order >= len(shelf)] - len(shelf)]
