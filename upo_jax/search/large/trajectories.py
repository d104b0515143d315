"""The trajectories that a large system's seeds come from."""

from dataclasses import replace

import numpy as np

from upo_jax.errors import InputError
from upo_jax.search.large.state import State
from upo_jax.solve.large.path import TURN, Path, through
from upo_jax.solve.large.shooting import Candidate
from upo_jax.systems.checks import shown
from upo_jax.systems.dynamics import NoAttractor, escape_error
from upo_jax.systems.large import setup
from upo_jax.systems.large.propagator import Propagator
from upo_jax.systems.model import Model

# The first trajectory makes so many turns, and a map's so many steps.
_TURNS, _STEPS = 6, 64
# Its start is shaken by this share of its size, out of any subspace that a symmetry keeps.
_SHAKE = 1e-3
# Each round moves the trajectories by this share of the difference of two of their states.
_KICK = 0.15
# Periods are sought up to this many times the mean time of as many returns, and one half more.
_SLOWEST = 1.3
# A trajectory takes about this many multiply-adds. It lasts at least so many times the longest orbit, and has at most
# so many samples, which lie about this far apart.
_WORK, _LASTING, _SAMPLES, _SPACING = 1e10, 3, 1024, 0.15
# A search takes orbits of up to this many turns.
_MOST_TURNS = 256


def begun(propagator: Propagator, x0: np.ndarray | None, time: float | None, returns: int, given: bool) -> State:
    """Follow the trajectory from x0, for a search up to a time, or else so many returns."""
    model, rng = propagator.model, np.random.default_rng(0)
    x0 = rng.uniform(*model.geometry()[1].T) if x0 is None else x0
    size = np.sqrt(np.mean(x0**2)) or 1.0
    x = x0 + _SHAKE * (np.abs(x0) if x0.all() and propagator.elements else size) * rng.normal(size=len(x0))
    x = x if propagator.frozen is None else np.where(propagator.frozen, x0, x)
    turns: float = _TURNS if model.kind != "map" else _STEPS
    propagator, stretch = setup.fitted(
        propagator, x, 0 if model.kind != "forced flow" else _TURNS, turns, transient=True
    )
    if stretch.lost:
        raise escape_error(x0, model.name)
    if not propagator.autonomous:
        return State(propagator, stretch.states if model.kind == "map" else _stroboscopic(propagator, stretch), returns)
    if stretch.rests:
        raise NoAttractor(
            f"The trajectory of {model.name} from x0={shown(x0)} comes to rest, so it has no recurrences. Give an x0 "
            "on a chaotic attractor, or close a guess with refine."
        )
    path = Path(propagator, through(propagator, stretch.states[0], np.ptp(stretch.times)))
    if time is None:
        if not (crossings := len(path.crossings(given, closed=False))):
            raise NoAttractor(f"The trajectory of {model.name} does not cross its section. Give another, or max_time.")
        time = _SLOWEST * (returns + 0.5) * path.time / crossings
    if (turns := time * path.length / path.time / TURN) > _MOST_TURNS:
        raise InputError(
            f"A time of {time:.6g} is {turns:.0f} turns of {model.name}, and the limit is {_MOST_TURNS}. Ask for less."
        )
    return State(propagator, stretch.states, time)


def _stroboscopic(propagator: Propagator, stretch: setup.Stretch) -> np.ndarray:
    """Return a forced flow's states at the ends of two periods."""
    first = propagator.advanced(stretch.states[-1], stretch.times[-1], -stretch.times[-1] % 1)
    return np.array([first, propagator.advanced(first, 0, 1)])


def starts(state: State, lanes: int, rng: np.random.Generator) -> np.ndarray:
    """Return where a round's trajectories begin. The kicks keep every linear invariant."""
    propagator, ends = state.propagator, state.propagator.lifted(state.ends)
    here, a, b = (ends[np.resize(rng.permutation(len(ends)), lanes)] for _ in range(3))
    points = here + _KICK * rng.uniform(-1, 1, (lanes, 1)) * propagator.alignment.gap(a, b) * propagator.space.extent
    for x in points if propagator.functions.level is not None else ():
        for _ in range(_TURNS):
            gradients, excess = propagator.level(x)
            x -= np.linalg.lstsq(gradients, excess)[0] * propagator.space.extent
    return points  # type: ignore[no-any-return]


def followed(state: State, x: np.ndarray) -> Path:
    """Return a round's trajectory from a state, at equal times."""
    propagator, most = state.propagator, min(_SAMPLES, state.propagator.capacity // 16)
    spacing = 1.0
    if propagator.autonomous:
        speed = np.median([np.linalg.norm(propagator.velocity(end)) for end in propagator.lifted(state.ends[:4])])
        spacing = float(np.clip(_SPACING / speed, _LASTING * state.longest / most, state.longest / 16))
    steps, least = int(propagator.steps_for(spacing)), int(np.ceil(_LASTING * state.longest / spacing))
    count = max(least, int(min(_WORK / (propagator.cost * steps), most)))
    whole = through(propagator, x, count * spacing)
    return Path(propagator, Candidate(whole.points, whole.times, np.array([count * steps]), whole.twist), count - 1)


def carried_on(state: State, paths: list[Path]) -> State:
    """Return the state after a round's trajectories. Those that escaped begin again, with shorter steps if all did."""
    if not (sound := [path for path in paths if np.abs(path.points).max() < np.inf]):
        return replace(state, propagator=replace(state.propagator, step=state.propagator.finer().step))
    late = slice(len(sound[0].times) // 2, None)
    propagator = setup.refitted(state.propagator, sound[0].points[late], sound[0].times[late])
    ends = np.concatenate([path.points[[-1, late.start]] for path in sound])
    return replace(state, propagator=propagator, ends=ends)


def attractor(model: Model) -> np.ndarray:
    """Return states (n, size) that picture the attractor; none if there is none."""
    propagator = setup.unfitted(model)
    try:
        state = begun(propagator, model.x0, None, 1, False)
    except NoAttractor:
        return np.zeros((0, propagator.size))
    return followed(state, state.ends[-1]).points
