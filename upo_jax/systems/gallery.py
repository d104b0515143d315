"""Built-in systems. Each is made through the public interface, as a user's is."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.errors import InputError
from upo_jax.systems.base import System
from upo_jax.systems.flows.delay import DelayFlow
from upo_jax.systems.flows.flow import Flow
from upo_jax.systems.maps import Map


def henon(r: jax.Array, a: float = 1.4, b: float = 0.3) -> jax.Array:
    """Henon map: x' = a - x^2 + b y, y' = x"""
    x, y = r
    return jnp.array([a - x**2 + b * y, x])


def ikeda(r: jax.Array, a: float = 1.0, b: float = 0.9, k: float = 0.4, eta: float = 6.0) -> jax.Array:
    """Ikeda map: z' = a + b z exp(i k - i eta / (1 + |z|^2)), z = x + i y"""
    x, y = r
    t = k - eta / (1 + x**2 + y**2)
    return jnp.array([a + b * (x * jnp.cos(t) - y * jnp.sin(t)), b * (x * jnp.sin(t) + y * jnp.cos(t))])


def lozi(r: jax.Array, a: float = 1.7, b: float = 0.5) -> jax.Array:
    """Lozi map: x' = 1 - a |x| + b y, y' = x"""
    x, y = r
    return jnp.array([1 - a * jnp.abs(x) + b * y, x])


def logistic(x: jax.Array, r: float = 4.0) -> jax.Array:
    """Logistic map: x' = r x (1 - x)"""
    return r * x * (1 - x)


def standard(r: jax.Array, k: float = 1.0) -> jax.Array:
    """Standard map, modulo 2 pi: p' = p + k sin(theta), theta' = theta + p'"""
    theta, p = r
    p = p + k * jnp.sin(theta)
    return jnp.array([theta + p, p])


def coupled_henon(r: jax.Array, a: float = 1.4, b: float = 0.3, coupling: float = 0.05) -> jax.Array:
    """Two Henon maps h: x' = (1 - coupling) h(x, y) + coupling h(u, v), y' = x, and likewise u, v"""
    x, y, u, v = r
    first, second = a - x**2 + b * y, a - u**2 + b * v
    pull = coupling * (second - first)
    return jnp.array([first + pull, x, second - pull, u])


def lorenz(r: jax.Array, sigma: float = 10.0, beta: float = 8 / 3, rho: float = 28.0) -> jax.Array:
    """Lorenz flow: x' = sigma (y - x), y' = x (rho - z) - y, z' = x y - beta z; section z - (rho - 1)"""
    x, y, z = r
    return jnp.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


def rossler(r: jax.Array, a: float = 0.2, b: float = 0.2, c: float = 5.7) -> jax.Array:
    """Rossler flow: x' = -y - z, y' = x + a y, z' = b + z (x - c); section -x"""
    x, y, z = r
    return jnp.array([-y - z, x + a * y, b + z * (x - c)])


def duffing(r: jax.Array, t: jax.Array, delta: float = 0.25, gamma: float = 0.3, omega: float = 1.0) -> jax.Array:
    """Forced Duffing oscillator: x'' + delta x' - x + x^3 = gamma cos(omega t)"""
    x, v = r
    return jnp.array([v, x - x**3 - delta * v + gamma * jnp.cos(omega * t)])


def kuramoto_sivashinsky(a: jax.Array, nu: float = 0.02991) -> jax.Array:
    """Kuramoto-Sivashinsky, 16 odd modes: a_k' = (k^2 - nu k^4) a_k - k sum_m a_m a_(k-m); section a_1"""
    k = np.arange(1.0, len(a) + 1)
    # The sum is a cosine coefficient of u^2, u = sum a_k sin(k x), and this grid takes it without aliasing.
    points = 3 * len(a) // 2 + 1
    phases = np.outer(np.pi * (np.arange(points) + 0.5) / points, k)
    u = np.sin(phases) @ a
    return (k**2 - nu * k**4) * a + (4 / points * k * np.cos(phases)).T @ u**2


def lorenz96(x: jax.Array, forcing: float = 8.0) -> jax.Array:
    """Lorenz-96 on 5 sites: x_k' = (x_(k+1) - x_(k-2)) x_(k-1) - x_k + forcing; section x_0 - forcing / 4"""
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing


def kuramoto_sivashinsky_ring(r: jax.Array, length: float = 22.0) -> jax.Array:
    """Kuramoto-Sivashinsky on a ring, 20 complex modes: u' = -u u_x - u_xx - u_xxxx; up to shifts and reflection"""
    k = np.repeat(np.arange(1.0, len(r) // 2 + 1), 2)
    # The state is (Re a_1, Im a_1, Re a_2, ...), and this grid squares u without aliasing.
    points, q = 3 * len(r) // 2 + 1, 2 * np.pi * k / length
    phases = np.outer(2 * np.pi * np.arange(points) / points, k) + np.pi / 2 * (np.arange(len(r)) % 2)
    u = 2 * np.cos(phases) @ r
    return (q**2 - q**4) * r - q / 2 * ((np.sin(phases) / points).T @ u**2)


def _ring_shift(r: jax.Array, angle: jax.Array) -> jax.Array:
    (x, y), turns = r.reshape(-1, 2).T, angle * np.arange(1.0, len(r) // 2 + 1)
    return jnp.stack([x * jnp.cos(turns) - y * jnp.sin(turns), x * jnp.sin(turns) + y * jnp.cos(turns)], 1).ravel()


def _ring(f: Callable[..., Any], p: dict[str, Any]) -> Flow:
    x0, signs = 0.3 * np.sin(np.arange(1.0, 41) ** 2) * 0.7 ** np.arange(40), np.tile([-1.0, 1.0], 20)
    return Flow(f, x0, params=p, symmetries=[lambda r: signs * r], shift=_ring_shift)


def henon_heiles(r: jax.Array) -> jax.Array:
    """Henon-Heiles flow: H = (px^2 + py^2 + x^2 + y^2) / 2 + x^2 y - y^3 / 3, at the level H = 1/8"""
    x, y, px, py = r
    return jnp.array([px, py, -x - 2 * x * y, -y - x**2 + y**2])


def _energy(r: jax.Array) -> jax.Array:
    x, y, px, py = r
    return (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3


def _henon_heiles(f: Callable[..., Any], p: dict[str, Any]) -> Flow:
    bounds = [(-0.87, 0.87), (-0.5, 1.0), (-0.58, 0.58), (-0.58, 0.58)]  # of the well, up to the energy of escape
    return Flow(f, params=p, bounds=bounds, conserved=_energy, level=1 / 8)


_MOON = 1.215058560962404e-2


def _potential(q: jax.Array, mu: float) -> jax.Array:
    x, y, z = q
    earth, moon = (jnp.sqrt((x - place) ** 2 + y**2 + z**2) for place in (-mu, 1 - mu))
    return (x**2 + y**2) / 2 + (1 - mu) / earth + mu / moon


def three_body(r: jax.Array, mu: float = _MOON) -> jax.Array:
    """Restricted three-body problem, Earth and Moon, in their rotating frame, at a level of 2 U - v^2; section y"""
    pull = jax.grad(_potential)(r[:3], mu)
    return jnp.array([r[3], r[4], r[5], pull[0] + 2 * r[4], pull[1] - 2 * r[3], pull[2]])


def _jacobi(r: jax.Array, mu: float) -> jax.Array:
    return 2 * _potential(r[:3], mu) - (r[3] ** 2 + r[4] ** 2 + r[5] ** 2)


def _three_body(f: Callable[..., Any], p: dict[str, Any]) -> Flow:
    bounds = [(-1.5, 1.5), (-1.5, 1.5), (-0.5, 0.5), (-2.0, 2.0), (-2.0, 2.0), (-2.0, 2.0)]
    return Flow(f, params=p, bounds=bounds, section=lambda r: r[1], conserved=_jacobi, level=3.1)


def kolmogorov(w: jax.Array, reynolds: float = 40.0) -> jax.Array:
    """Kolmogorov flow, vorticity on 48 x 48: w' = -u . grad w + lap w / reynolds - 4 cos 4y; up to shifts along x"""
    n = len(w)
    kx, ky = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    squares = np.maximum(kx**2 + ky**2, 1)  # so the mean decays too
    resolved = (3 * np.maximum(abs(kx), ky) < n) & ((kx != 0) | (ky != 0))  # products of these have no aliases
    modes = jnp.fft.rfft2(w)
    factors = 1j * resolved * np.array([ky / squares, -kx / squares, kx, ky])
    u, v, by_x, by_y = jnp.fft.irfft2(factors * modes)
    rate = -resolved.astype(float) * jnp.fft.rfft2(u * by_x + v * by_y) - squares / reynolds * modes
    return jnp.fft.irfft2(rate) - 4 * np.cos(4 * _TURN * np.arange(n) / n)


def along_x(w: jax.Array, angle: jax.Array) -> jax.Array:
    k = np.fft.rfftfreq(len(w), 1 / len(w))[:, None]
    return jnp.fft.irfft(jnp.exp(-1j * angle * k * (2 * k < len(w))) * jnp.fft.rfft(w, axis=0), axis=0)


def _kolmogorov(f: Callable[..., Any], p: dict[str, Any]) -> Flow:
    return Flow(f, np.sin(np.arange(48.0 * 48) ** 2).reshape(48, 48), params=p, shift=along_x)


def mackey_glass(x: jax.Array, past: jax.Array, beta: float = 2.0, n: float = 10.0, tau: float = 1.7) -> jax.Array:
    """Mackey-Glass delay equation: x' = beta y / (1 + y^n) - x, with y = x(t - tau)"""
    return beta * past[0] / (1 + jnp.abs(past[0]) ** n) - x


def _flight(r: jax.Array, distance: float) -> tuple[jax.Array, jax.Array]:
    """Return the next bounce and the length of the way there, or NaN for a miss."""
    heading = r[0] + jnp.arcsin(r[1]) - np.pi / 6  # from the line between the two centres
    sine = r[1] - distance * jnp.sin(heading)
    arc, length = heading + jnp.arcsin(sine) - np.pi / 6, distance * jnp.cos(heading) - jnp.sqrt(1 - r[1] ** 2)
    return jnp.where(arc + jnp.arcsin(sine) > 0, 1.0, -1.0) * jnp.array([arc, sine]), length - jnp.sqrt(1 - sine**2)


def three_disk(r: jax.Array, distance: float = 6.0) -> jax.Array:
    """Three-disk billiard, reduced by its symmetry: the arc and the angle's sine at each bounce, with flight times"""
    return _flight(r, distance)[0]


def _three_disk(f: Callable[..., Any], p: dict[str, Any]) -> Map:
    return Map(f, bounds=[(-1.2, 1.2), (-1, 1)], params=p, time=lambda r, distance: _flight(r, distance)[1])


def walker(r: jax.Array, slope: float = 0.009) -> jax.Array:
    """Simplest passive walker on a slope: the stance leg's angle and rate, and those between the legs; heel strikes"""
    stance, rate, spread, opening = r
    tipping = jnp.sin(stance - slope)
    return jnp.array([rate, tipping, opening, tipping + (rate**2 - jnp.cos(stance - slope)) * jnp.sin(spread)])


def _heel(r: jax.Array) -> jax.Array:
    return jnp.where(r[0] < -0.1, r[2] - 2 * r[0], -1.0)  # a scuff at mid-stance does not count


def _strike(r: jax.Array) -> jax.Array:
    kept = jnp.cos(2 * r[0])
    return jnp.array([-r[0], kept * r[1], -2 * r[0], kept * (1 - kept) * r[1]])


def _lorenz(f: Callable[..., Any], p: dict[str, Any]) -> Flow:
    return Flow(f, [1.0, 1.0, 20.0], params=p, section=lambda r: r[2] - (p.get("rho", 28.0) - 1))


def _lorenz96(f: Callable[..., Any], p: dict[str, Any]) -> Flow:
    return Flow(f, [1.0, 2.0, 3.0, 4.0, 5.0], params=p, section=lambda x: x[0] - p.get("forcing", 8.0) / 4)


_TURN = 2 * math.pi

# Each system's function, and how to make the system from it and the parameters that were given.
_GALLERY: dict[str, tuple[Callable[..., Any], Callable[..., System]]] = {
    "henon": (henon, lambda f, p: Map(f, [0.1, 0.1], params=p)),
    "ikeda": (ikeda, lambda f, p: Map(f, [0.1, 0.1], params=p)),
    "lozi": (lozi, lambda f, p: Map(f, [0.1, 0.1], params=p)),
    "logistic": (logistic, lambda f, p: Map(f, bounds=[(0, 1)], params=p)),
    "standard": (standard, lambda f, p: Map(f, bounds=[(0, _TURN)] * 2, wrap=[_TURN] * 2, params=p)),
    "coupled_henon": (coupled_henon, lambda f, p: Map(f, [0.1, 0.1, 0.3, 0.2], params=p)),
    "lorenz": (lorenz, _lorenz),
    "rossler": (rossler, lambda f, p: Flow(f, [1.0, 1.0, 0.0], params=p, section=lambda r: -r[0])),
    "duffing": (duffing, lambda f, p: Flow(f, [0.1, 0.1], params=p, forcing_period=lambda p: _TURN / p["omega"])),
    "kuramoto_sivashinsky": (
        kuramoto_sivashinsky,
        lambda f, p: Flow(f, 0.1 / np.arange(1, 17), params=p, section=lambda a: a[0]),
    ),
    "lorenz96": (lorenz96, _lorenz96),
    "kuramoto_sivashinsky_ring": (kuramoto_sivashinsky_ring, _ring),
    "henon_heiles": (henon_heiles, _henon_heiles),
    "three_body": (three_body, _three_body),
    "three_disk": (three_disk, _three_disk),
    "walker": (walker, lambda f, p: Flow(f, [0.2, -0.2, 0.4, -0.0158], params=p, impacts=[(_heel, _strike)])),
    "kolmogorov": (kolmogorov, _kolmogorov),
    "mackey_glass": (mackey_glass, lambda f, p: DelayFlow(f, [0.5], lambda p: [p["tau"]], params=p)),
}


def descriptions() -> dict[str, str]:
    """Return each built-in system's name and equations."""
    return {name: str(f.__doc__).partition("\n")[0] for name, (f, _) in _GALLERY.items()}


def builtin(name: str, /, **params: Any) -> System:
    """Return a built-in system, with any parameters changed. `upo systems` lists them.

    Examples:
        >>> import upo_jax as upo
        >>> upo.builtin("henon", a=1.39)
        Map(henon, dim=2, params={'a': 1.39, 'b': 0.3})
    """
    key = str(name).lower().replace("-", "_")
    if key not in _GALLERY:
        raise InputError(f"There is no built-in system {name!r}. Choose from {', '.join(_GALLERY)}.")
    f, make = _GALLERY[key]
    return make(f, params)
