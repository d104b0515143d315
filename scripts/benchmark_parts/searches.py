"""The searches against pynamicalsys, and at their largest."""

import upo_jax as upo
from benchmark_parts import peer
from benchmark_parts.common import cold, table, verdict

_ORBITS_OF_33 = 139_674  # by henon_exhaustive.c


def count_all(name: str, first: int, last: int) -> int:
    orbits = upo.find_all(upo.builtin(name), range(first, last + 1))
    assert orbits.converged
    return len(orbits)


def lowest_exponent(period: int) -> float:
    return upo.least_unstable(upo.builtin("henon"), period)[0].lyapunov


def table_one() -> int:
    return len(upo.least_unstable(upo.builtin("henon"), range(16, 24), count=2))


def catalogues() -> str:
    one, theirs = cold(count_all, "henon", 20, 20, repeats=3), cold(peer.time_to_reach, 20, 530).result
    large = cold(count_all, "henon", 33, 33)
    fits = large.result == _ORBITS_OF_33 and large.megabytes < 4000
    rows = [
        ("`find_all`, Henon 20", one, f"pynamicalsys reaching 530: {theirs:.1f} s", verdict(theirs / one.seconds, 15)),
        ("`find_all`, Henon 33", large, f"Exactly {_ORBITS_OF_33:,}, in under 4 GB", "met" if fits else "missed"),
        ("`least_unstable`, Table 1", cold(table_one), "", ""),
    ]
    method = (
        "Default settings. upo-jax uses all cores, and its rival one, as it is written. pynamicalsys runs\n"
        "`find_periodic_orbit` from attractor points, and only the time inside that call counts."
    )
    cells = [
        [work, f"{run.result:,}", f"{run.seconds:.2f}", f"{run.megabytes:.0f}", *rest] for work, run, *rest in rows
    ]
    return table("Searches", method, ["Work", "Orbits", "Seconds", "Peak MB", "Against", "Ratio"], cells)


def reach() -> str:
    rows = []
    for period in (28, 44, 60):
        run = cold(lowest_exponent, period)
        theirs = cold(peer.lowest_exponent, period, 10 * run.seconds).result
        met = "met" if theirs is None or run.result <= theirs + 1e-6 else "missed"
        rows.append([period, f"{run.seconds:.1f}", f"{run.result:.6f}", f"{theirs:.6f}" if theirs else "no orbit", met])
    method = "The lowest Henon exponent by `least_unstable`, and by pynamicalsys given ten times as long."
    return table("Long periods", method, ["Period", "Seconds", "upo-jax", "pynamicalsys", "As good or better"], rows)
