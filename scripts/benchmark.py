"""Measure upo-jax beside its rivals, side by side, and write results/benchmarks.md.

    scripts/setup benchmark && .venv/bin/python scripts/benchmark.py [PART ...]

It needs Linux, gcc and two idle cores, and takes about an hour. With parts named, it replaces only their sections.
Missed targets are named on standard error.
"""

import argparse
import importlib.metadata
import platform
import re
from pathlib import Path

from benchmark_parts import (
    catalogues,
    closing,
    fits,
    flows,
    gpu,
    hosts,
    impacts,
    integrator,
    kernel,
    matrix_free,
    methods,
    proofs,
    ring,
    scaling,
    scans,
    searches,
    seeding,
    seeds,
    shares,
)

from upo_jax.backend import devices

PARTS = {
    "kernel": kernel.report,
    "catalogues": catalogues.report,
    "large": catalogues.large,
    "gpu": gpu.report,
    "shares": shares.report,
    "searches": searches.catalogues,
    "reach": searches.reach,
    "seeds": seeds.report,
    "scans": scans.report,
    "hosts": hosts.report,
    "integrator": integrator.report,
    "flows": flows.literature,
    "spellings": flows.spellings,
    "ring": ring.report,
    "closing": closing.report,
    "impacts": impacts.report,
    "matrix-free": matrix_free.report,
    "growth": scaling.report,
    "methods": methods.report,
    "seeding": seeding.report,
    "proofs": proofs.report,
    "fits": fits.report,
}


def machine() -> str:
    """Name the hardware and the versions."""
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", info)
    vectors = next((f" with {name}" for flag, name in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if flag in info), "")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "llvmlite"))
    processor = f"{devices.cores()} cores of {model[1] if model else platform.processor()}{vectors}"
    return f"*{processor}; Python {platform.python_version()}, {versions}.*\n"


def heading() -> str:
    """Return the report's title and method."""
    return (
        "# Benchmarks\n\n"
        "Each section is from one run of `scripts/benchmark.py`, on the machine that it names.\n\n"
        "Each time of ours is taken in a new process, after its imports, with no compilation cache: it includes\n"
        "compilation. A rival's compilation is never counted.\n"
    )


def record(section: str, place: int) -> None:
    """Put a section into the report, in place of the one with its title."""
    path = Path(__file__).resolve().parents[1] / "results" / "benchmarks.md"
    stored = re.split(r"\n(?=## )", path.read_text())[1:] if path.exists() else []
    others = [other for other in stored if other.splitlines()[0] != section.splitlines()[0]]
    path.write_text("\n".join([heading(), *others[:place], section, *others[place:]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for name in chosen or PARTS:
        print(section := f"{PARTS[name]()}\n{machine()}", flush=True)
        record(section, list(PARTS).index(name))


if __name__ == "__main__":
    main()
