"""What a result says about itself: where it came from, and how each period's search ended."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from upo_jax.backend.layout import Layout
from upo_jax.orbits.frozen import frozen
from upo_jax.solve.verdicts import IN_DOUBT, NOT_ISOLATED, SINGULAR, TOO_THIN
from upo_jax.systems.base import System, model_of
from upo_jax.systems.space import Space
from upo_jax.version import __version__

CONVERGED = "converged"
TIME_LIMIT = "time limit"
WORK_LIMIT = "work limit"
EFFORT_LIMIT = "effort limit"
PERIOD_LIMIT = "period limit"
INTERRUPTED = "interrupted"
UNFINISHED = "unfinished"
NOT_SEARCHED = "not searched"
UNBALANCED = "unbalanced"
UNDERWEIGHT = "underweight"
OUT_OF_REACH = "out of reach"
TOO_STEEP = "too steep"
FAILED = "failed"
POOR_FIT = "poor fit"
UNMATCHED = "unmatched return"

# How the subject of a proof begins if its file names none.
UNRECORDED = "unrecorded"

# Every way in which a period can end other than by its stopping rule, and what to do about it.
REMEDIES = {
    TIME_LIMIT: "stopped at the time limit, so orbits may be missing; allow more time",
    WORK_LIMIT: "stopped at the work limit, so orbits may be missing; join the results of several seeds",
    EFFORT_LIMIT: "independent replicas differ on the best orbits or on the next few, so better ones may exist; "
    "raise effort (--effort)",
    PERIOD_LIMIT: "not searched, nor any longer one, so orbits below the cutoff may be missing; raise max_period, "
    "or resume a sweep by duration on one host",
    INTERRUPTED: "interrupted, so orbits may be missing; run it again to the end",
    NOT_ISOLATED: "periodic points are not isolated, and are not listed: as far as can be resolved they form a "
    "continuum; give a flow's invariant as conserved and level, and a continuous symmetry as shift, beside any other "
    "symmetries",
    TOO_THIN: "a chain of periodic points is too thin to resolve, and is not listed: it is not isolated to within "
    "the rounding of the system's constants; perturb the system more strongly, or ask for shorter periods",
    IN_DOUBT: "some candidates could not be verified, and are not listed: they graze a guard, meet two at once, or lie "
    "too near a bifurcation or a jump for float64, and more digits could not decide; change a parameter a little, "
    "give wrap for an angle, or give a flow with short pulses a max_step",
    UNFINISHED: "the sweep has not finished, so orbits may be missing; let it run, or resume it",
    FAILED: "not searched, as the system cannot be at these parameters; the scan's `errors` say why",
    NOT_SEARCHED: "not searched; ask a search for it",
    UNBALANCED: "the orbits' indices do not balance, as those of the shorter periods do, so an orbit is missing or "
    "has crossed the bounds; widen those, join the results of several seeds, or for a map pass prove=True",
    UNDERWEIGHT: "the orbits' weights fall short of the sum rule, which the shorter periods keep, so an orbit is "
    "missing, has crossed the bounds, or is the first to be pruned; widen those, join the results of several seeds, "
    "or for a map pass prove=True",
    OUT_OF_REACH: "no orbit was found, nor any trajectory that stays within the bounds so long, so orbits may be "
    "too unstable to reach; draw the bounds closer round them, or for a map pass prove=True",
    TOO_STEEP: "an orbit was met that is too unstable for the return map to hold, and is not listed; such orbits may "
    "have no end; draw closer bounds, give a max_time or a shorter one, or search with find_below",
    POOR_FIT: "the map fits the data poorly, so only the orbits that the data follow are listed, and others may be "
    "missing; record for longer, with more channels or with less noise",
    UNMATCHED: "the data return closely where the map has no orbit, so one may be missing; try another dim or seed",
    SINGULAR: "candidates close where the function or its derivative has no finite value, and are not listed; write "
    "it so that it is smooth there, or draw bounds that leave those points out",
}


@dataclass(frozen=True)
class Provenance:
    """The system and the settings behind a result. Every value is plain JSON data.

    Attributes:
        system: The system's name.
        kind: "map", "flow" or "forced flow".
        params: The parameters' values, which cannot be changed.
        seed: The seed, or None where none was used or results of several were joined.
        method: A method of `least_unstable`, or "find_all", "find_below" or "refine"; joined by "+".
        extent: The width of the attractor or the bounds in each coordinate. Tolerances are relative to it.
        wrap: Each coordinate's modulus, or None.
        section: A description of a flow's Poincare section.
        dtype: The precision of the search. Orbits are always closed in float64.
        version: The version of upo-jax.
        max_multiplier: The cutoff of `find_below`; None for other searches.
        max_time: The longest duration that was sought in an autonomous flow or a map with a time, or None.
        order: The number of elements that the system's `symmetries` generate.
        shifts: Whether it has a `shift`.
        conserved: The number of its conserved quantities, whose level is among the parameters.
        fit_error: A fitted map's error on held-out data, in standard deviations; None for other systems.
        shape: The shape of a state, unless it is a real vector.
        is_complex: Whether a state is complex.
        shift_count: The number of shifts, if they were given as a list.
        leading: Whether orbits have only their leading multipliers, as those of large systems and delay equations do.
            One `extent` may then stand for all coordinates.
        timed: Whether a map's steps have a `time`.
        impacts: The number of a flow's guards.
    """

    system: str = "unknown"
    kind: str = "map"
    params: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    method: str = "unknown"
    extent: tuple[float, ...] = ()
    wrap: tuple[float | None, ...] = ()
    section: str | None = None
    dtype: str = "float64"
    version: str = __version__
    max_multiplier: float | None = None
    max_time: float | None = None
    order: int = 1
    shifts: bool = False
    conserved: int = 0
    fit_error: float | None = None
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    shift_count: int = 0
    leading: bool = False
    timed: bool = False
    impacts: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "params", frozen(self.params))


@dataclass(frozen=True)
class Report:
    """How the search of one period went.

    Attributes:
        period: The period searched.
        ended: "converged" if by the stopping rule; otherwise the limit or event that ended it.
        wanted: The `count` asked of `least_unstable`, or None for a complete catalogue.
        found: The number of orbits returned.
        candidates: The number of guesses handed to Newton's method.
        quiet: How many of those came after the result last changed.
        seen_once: The number of returned orbits that only one batch of candidates led to.
        missing: For a catalogue, the estimated number of orbits not found.
        rungs: For each step size of the stabilised iteration, (lambda, orbits known, lowest exponent or None).
        doubts: Candidates that close, but could be neither verified nor refuted, and are not listed: the
            exponent and one point of each, for the least unstable few.
        replicas: How many independent searches `least_unstable` finished; 0 for other searches.
        agreed: How many of those found all the returned orbits, or others of the same exponents.
        effort: The `effort` asked of `least_unstable`.
        proven_within: The bounds that are proven to hold no other orbit of this period; empty without such a proof.
        unproven: Why there is no such proof, if one was asked for.
        route: How the system's function was run: "fused CPU", "fused GPU", or "vmap" with the reason; several if it
            was run in several ways. It takes no part in comparing reports.
        guesses: From `refine`, for each guess that gave no orbit, or one far from it, up to 1,000: its number, what
            became of it, and its least residual or its distance from the orbit, relative to `Provenance.extent`.
        proven_for: The `subject` of the proofs behind `proven_within`. It takes no part in comparing reports.
        returns: For a fitted map, the data's close returns that have no orbit: the first channel's values along each.
    """

    period: int
    ended: str
    wanted: int | None = None
    found: int = 0
    candidates: int = 0
    quiet: int = 0
    seen_once: int = 0
    missing: float | None = None
    rungs: tuple[tuple[float, int, float | None], ...] = ()
    doubts: tuple[tuple[float, tuple[float, ...]], ...] = ()
    replicas: int = 0
    agreed: int = 0
    effort: int = 1
    proven_within: tuple[tuple[float, float], ...] = ()
    unproven: str | None = None
    route: str | None = field(default=None, compare=False)
    guesses: tuple[tuple[int, str, float], ...] = ()
    proven_for: str = field(default="", compare=False)
    returns: tuple[tuple[float, ...], ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the stopping rule ended the search. This is evidence, and no proof."""
        return self.ended == CONVERGED


def withdrawn(report: Report, reason: str | None) -> Report:
    """Return a report with no claim to a proof."""
    return replace(report, proven_within=(), proven_for="", unproven=reason) if report.proven_within else report


def origin_of(system: System) -> Provenance:
    """Return what a result records of a system that has not been surveyed."""
    model = model_of(system)
    group, conditions = model.conditions.group, model.conditions
    counts: Any = {"order": 1 if group is None else len(group.words), "conserved": conditions.conserved}
    counts |= {"shifts": bool(conditions.shifts), "shift_count": conditions.shifts * bool(group and group.listed)}
    counts |= {"timed": model.attached.time is not None, "impacts": model.attached.impacts}
    origin = Provenance(system.name, model.kind, model.parameters.plain(), fit_error=model.fit_error, **counts)
    return with_layout(replace(origin, leading=model.matrix_free), model.layout)


def with_layout(provenance: Provenance, layout: Layout) -> Provenance:
    """Return a provenance that records the shape and the type of a state."""
    return provenance if layout.plain else replace(provenance, shape=layout.shape, is_complex=layout.is_complex)


def space_of(provenance: Provenance, dim: int) -> Space:
    """Return the geometry in which a result's orbits are compared."""
    modulus = np.array([m or 0.0 for m in provenance.wrap]) if provenance.wrap else np.zeros(dim)
    extent = np.resize(np.array(provenance.extent, float), dim) if provenance.extent else np.ones(dim)
    return Space(extent, modulus, np.zeros(dim))
