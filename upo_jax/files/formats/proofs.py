"""The header's entry for orbits' proofs. A radius is about the points' last digit, so it holds for those bits only."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.files.formats import header
from upo_jax.files.formats.contents import Contents
from upo_jax.files.reading import Unreadable
from upo_jax.orbits.proof import Proof
from upo_jax.orbits.records import UNRECORDED

_DROPPED = "the points have changed since they were proven, so the proofs are left out. Prove the orbits again."


def _check(contents: Contents) -> int:
    return zlib.crc32(contents.period.astype("<i8").tobytes() + (contents.points + 0.0).astype("<f8").tobytes())


def entry(contents: Contents) -> dict[str, Any]:
    """Return the entry; none if no proof was asked for."""
    if not any(proof is not None for proof in contents.proofs):
        return {}
    orbits = [None if proof is None else header.plain(vars(proof)) for proof in contents.proofs]
    return {"proofs": {"check": _check(contents), "orbits": orbits}}


def added(contents: Contents, entries: dict[str, Any]) -> Contents:
    """Return the contents with the proofs of a header, if those are of these very points."""
    if "proofs" not in entries and not any(report.proven_within for report in contents.reports):
        return contents
    # Claims that name no subject are known to share one only with those of the same file.
    told = repr((contents.provenance, contents.reports)).encode()
    unnamed = f"{UNRECORDED} {_check(contents):08x}{zlib.crc32(told):08x}"
    reports = [
        replace(report, proven_for=unnamed) if report.proven_within and "proven_for" not in data else report
        for report, data in zip(contents.reports, entries["reports"])
    ]
    if "proofs" not in entries:
        return replace(contents, reports=reports)
    stored = header.entry(entries, "proofs", dict)
    if header.entry(stored, "check", int) != _check(contents):
        return replace(contents, reports=reports, caveat=contents.caveat or _DROPPED)
    proofs = [None if data is None else _proof(data, unnamed) for data in header.entry(stored, "orbits", list)]
    if len(proofs) != len(contents.period) or not all(0 < proof.radius < np.inf for proof in proofs if proof):
        raise Unreadable("its proofs do not fit its orbits")
    return replace(contents, reports=reports, proofs=proofs)


def _proof(data: Any, unnamed: str) -> Proof:
    proof = header.record(Proof, data)
    return replace(proof, subject=unnamed) if proof and "subject" not in data else proof
