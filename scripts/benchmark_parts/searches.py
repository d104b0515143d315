"""The searches against pynamicalsys."""

import upo_jax as upo
from benchmark_parts import peer
from benchmark_parts.common import aim, cold, table, verdict


def count_all(name: str, first: int, last: int) -> int:
    orbits = upo.find_all(upo.builtin(name), range(first, last + 1))
    assert orbits.converged
    return len(orbits)


def lowest_exponent(period: int) -> float:
    return upo.least_unstable(upo.builtin("henon"), period)[0].lyapunov


def catalogues() -> str:
    ours, theirs = cold(count_all, "henon", 20, 20, repeats=3), cold(peer.time_to_reach, 20, 530).result
    method = (
        "Henon's period 20. upo-jax uses all cores, and pynamicalsys one, as it is written. That runs\n"
        "`find_periodic_orbit` from attractor points, and only the time inside that call counts."
    )
    row = [f"All {ours.result} in {ours.seconds:.2f} s", f"530 in {theirs:.1f} s", verdict(theirs / ours.seconds, 15)]
    return table("Against pynamicalsys", method, ["`find_all`", "pynamicalsys", "Ratio"], [row])


def reach() -> str:
    rows = []
    for period in (28, 44, 60):
        run = cold(lowest_exponent, period)
        theirs = cold(peer.lowest_exponent, period, 10 * run.seconds).result
        aim(theirs is None or run.result <= theirs + 1e-6, f"no rival should find a better orbit of period {period}")
        rows.append([period, f"{run.seconds:.1f}", f"{run.result:.6f}", f"{theirs:.6f}" if theirs else "no orbit"])
    method = "The lowest Henon exponent by `least_unstable`, and by pynamicalsys given ten times as long."
    return table("Long periods", method, ["Period", "Seconds", "upo-jax", "pynamicalsys"], rows)
