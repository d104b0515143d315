"""For recheck.py: kill sweeps at random moments, on one host and on two, and compare their ends with whole runs."""

import multiprocessing
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from benchmark_parts.hosts import free_address

import upo_jax as upo

# Each system, its sweep's arguments, and the number of kills.
_SWEEPS: list[tuple[str, dict[str, Any], int]] = [
    ("henon", {"period": range(12, 22), "count": None}, 90),
    ("henon", {"period": range(8, 14), "count": 3, "effort": 2}, 80),
    ("lorenz", {"max_time": 3.1, "count": None}, 30),
]
# A kill comes within this share of a whole run's time. This share of the starts is killed before the hosts have joined.
_WITHIN = 0.7
_EARLY = 0.1
# This share of the kills is by SIGTERM.
_TERMINATED = 0.15
_PATIENCE = 600
# What a host may say once host 0 has been killed.
_BEREFT = ("Host 0 ended", "connection ended", "stopped early")


def _host(name: str, options: dict[str, Any], cache: str, address: str | None, index: int, joined: Any) -> None:
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        if address:
            upo.join_hosts(address, 2, index)
        with suppress(OSError):  # an early kill waits for nothing
            joined.send(None)
        upo.sweep(upo.builtin(name), **options, progress=False)
    except upo.UpoError as error:
        if not any(words in str(error) for words in _BEREFT):
            raise


class _Runs:
    """Starts one sweep's hosts as new processes."""

    def __init__(self, name: str, options: dict[str, Any], scratch: Path) -> None:
        self._name, self._options, self._cache = name, options, str(scratch / "kernels")

    def start(self, out: Path, count: int, every: float = 0, early: bool = False) -> list[Any]:
        context, address = multiprocessing.get_context("forkserver"), free_address() if count > 1 else None
        options, (heard, joined) = self._options | {"out": out, "checkpoint_every": every}, context.Pipe(duplex=False)
        arguments = self._name, options, self._cache, address
        hosts = [context.Process(target=_host, args=(*arguments, index, joined), daemon=True) for index in range(count)]
        for host in hosts:
            host.start()
        heard.poll(0 if early else _PATIENCE)
        return hosts

    def whole(self, out: Path) -> tuple[upo.Orbits, float]:
        (host,), start = self.start(out, 1), time.monotonic()
        host.join(_PATIENCE)
        return upo.load(out), time.monotonic() - start


def _soaked(runs: _Runs, scratch: Path, kills: int, rng: np.random.Generator) -> Iterator[str]:
    runs.whole(scratch / "warm")
    (expected, seconds), ends = runs.whole(scratch / "whole"), 0
    while True:
        out, last = scratch / f"killed-{ends}", kills <= 0
        hosts = runs.start(out, int(rng.integers(1, 3)), rng.choice([0, 0.2]), not last and rng.random() < _EARLY)
        for turn, index in enumerate(rng.permutation(len(hosts))):
            hosts[index].join(_PATIENCE if last else rng.uniform(0, _WITHIN * seconds / (1 + 2 * turn)))
            if hosts[index].is_alive():
                os.kill(hosts[index].pid, signal.SIGTERM if rng.random() < _TERMINATED else signal.SIGKILL)
                kills -= 1
            hosts[index].join(_PATIENCE)
        if any(host.exitcode not in (0, -signal.SIGKILL, -signal.SIGTERM) for host in hosts):
            yield f"the hosts ended with {[host.exitcode for host in hosts]}"
            return
        stored = upo.load(out) if (out / "sweep.json").exists() else upo.Orbits()  # it opens after every kill
        if last or all(host.exitcode == 0 for host in hosts):
            if (stored, stored.reports) != (expected, expected.reports) or list(out.rglob("*.set-aside")):
                yield f"a sweep ended with {len(stored)} orbits, which are not the {len(expected)} of a whole run"
            ends += 1
        if last:
            return


def soak(seed: int) -> Iterator[str]:
    """Yield the faults of 200 kills."""
    multiprocessing.set_forkserver_preload(["upo_jax"])
    for index, (name, options, kills) in enumerate(_SWEEPS):
        with tempfile.TemporaryDirectory() as scratch:
            runs = _Runs(name, options | {"seed": seed}, Path(scratch))
            yield from _soaked(runs, Path(scratch), kills, np.random.default_rng([seed, index]))
