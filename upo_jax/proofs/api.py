"""The proofs that users ask for."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import Any, overload

import numpy as np

from upo_jax.backend import devices, digits
from upo_jax.errors import InputError, InputTypeError, UpoWarning
from upo_jax.orbits import display
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.orbit import Orbit, flattened
from upo_jax.orbits.proof import Proof
from upo_jax.orbits.records import CONVERGED, UNRECORDED, Report, withdrawn
from upo_jax.proofs.catalogue import Catalogue, TooMuchWork, Unproven
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.figures import ROUNDED, holding, with_proofs
from upo_jax.proofs.orbit import unavailable
from upo_jax.systems.base import System, checked, model_of
from upo_jax.systems.space import Space

_FLOW = "Only maps have proofs: a flow's integration is not rigorous."
_SYMMETRIC = "Proofs take no symmetries or shift. Make the map without them, and search it again."
_OUT_OF_TIME = "The proof stopped at the time limit; allow more time."
_INTERRUPTED = "The proof was interrupted."
_GUESSED = " This function seems to reduce an angle, but a proof knows only those that wrap gives."
_OTHER_MAP = "It was proven for another function, other parameters or other bounds."
_OTHER_FIGURES = (
    "An orbit lies there, but its exponent is {:.9g}, and not {:.9g}. That may be for other parameters, or from a "
    "stop_gradient or a custom derivative. Proving a whole result corrects its figures."
)


def _obstacle(system: System) -> str | None:
    model = model_of(system)
    if model.kind == "map":
        model.refuse_matrix_free("A proof")
    return _FLOW if model.kind != "map" else _SYMMETRIC if model.conditions else None


def _enclosure(system: System) -> Enclosure:
    return Enclosure(model_of(system).traced, model_of(system).parameters.vector(), model_of(system).attached.time)


def _space(system: System) -> Space:
    """Return the space with the angles that were given. One that was recognised from samples is no premise."""
    given = model_of(system).given_angles()
    return replace(model_of(system).dynamics.space, modulus=given.modulus, seam=given.seam)


def _explained(system: System, orbit: Orbit) -> Orbit:
    """Return an orbit whose proof, if it has failed, mentions any angle that was recognised."""
    proof, guessed = orbit.proof, (model_of(system).modulus != model_of(system).wrap).any()
    if proof is None or proof or not guessed or "wrap" in proof.reason:
        return orbit
    return replace(orbit, proof=Proof(False, reason=proof.reason + _GUESSED))


def _of_one(given: Orbit, proven: Orbit) -> Proof:
    """Return the proof of an orbit that keeps its own figures. One that states no error claims none."""
    assert proven.proof is not None
    if proven.lyapunov == given.lyapunov or not proven.proof or np.isnan(given.lyapunov_error):
        return proven.proof
    if abs(proven.lyapunov - given.lyapunov) <= given.lyapunov_error + ROUNDED:
        return holding(proven.proof, given.lyapunov)
    return Proof(False, reason=_OTHER_FIGURES.format(proven.lyapunov, given.lyapunov))


def _claims(system: System, result: Orbits) -> list[Report]:
    """Return a result's reports, with only those claims to a whole catalogue that hold for a system."""
    if _obstacle(system) or not any(report.proven_within for report in result.reports):
        return [withdrawn(report, _OTHER_MAP) for report in result.reports]
    subject, bounds, reports = _enclosure(system).subject(model_of(system).wrap), model_of(system).bounds, []
    for report in result.reports:
        fits = bounds is None or np.array_equal(bounds, report.proven_within)
        if fits and report.proven_for.startswith(UNRECORDED):  # so it is proven again
            listed = result.of_period(report.period)
            (again,) = proven_catalogue(system, listed, lambda _: None, np.array(report.proven_within)).reports
            report = again if again.found == len(listed) else report
        reports.append(report if fits and report.proven_for == subject else withdrawn(report, _OTHER_MAP))
    return reports


@overload
def prove(system: System, orbit: Orbit) -> Proof: ...
@overload
def prove(system: System, orbit: Orbits) -> Orbits: ...


def prove(system: System, orbit: Orbit | Orbits) -> Proof | Orbits:
    """Prove that an orbit of a map exists, with every rounding accounted for.

    If the `Proof` holds, exactly one orbit of that prime period lies within its `radius` of `orbit.points`, and that
    orbit's exponent lies in its pair `lyapunov`. If not, its `reason` says why. Given a whole result, this returns it
    with each orbit's `proof`, and with the proof's exponents wherever its own were wrong.

    Examples:
        >>> import upo_jax as upo
        >>> henon = upo.builtin("henon")
        >>> proof = upo.prove(henon, upo.least_unstable(henon, 7)[0])
        >>> print(proof.holds, f"{proof.lyapunov[0]:.9f} {proof.lyapunov[1]:.9f}")
        True 0.409985591 0.409985591
    """
    system = checked(system)
    if not isinstance(orbit, Orbit | Orbits):
        raise InputTypeError(f"prove needs an Orbit or Orbits, but got {orbit!r:.60}. Close points with refine first.")
    orbit = flattened(orbit) if isinstance(orbit, Orbit) else orbit
    orbits = [orbit] if isinstance(orbit, Orbit) else list(listing_of(orbit))
    for one in orbits:
        if np.shape(one.points) != (one.period, system.dim) or not np.isfinite(one.points).all():
            raise InputError(
                f"An orbit of {system.name} has finite points of shape ({one.period}, {system.dim}), but these have "
                f"shape {np.shape(one.points)}. Give the system that it was found for."
            )
    if reason := _obstacle(system):
        orbits = [replace(one, proof=Proof(False, reason=reason)) for one in orbits]
    else:
        with devices.own_settings(), devices.on_host():
            space, groups = replace(_space(system), bounds=None), groupby(orbits, lambda one: one.period)
            parts = [with_proofs(_enclosure(system), space, list(group)).within for _, group in groups]
        orbits = [_explained(system, one) for part in parts for one in part]
    if isinstance(orbit, Orbit):
        return _of_one(orbit, orbits[0])
    if orbit.provenance.params not in ({}, model_of(system).parameters.plain()) and any(one.proof for one in orbits):
        raise InputError(f"These orbits are recorded for the parameters {orbit.provenance.params}. Give the map those.")
    return Orbits(orbits, orbit.provenance, _claims(system, Orbits(orbits, reports=orbit.reports)))


def check_catalogue(system: System) -> None:
    """Refuse, or warn of, a system whose catalogue cannot be proven, before it is searched."""
    if reason := _obstacle(system):
        warnings.warn(f"Nothing will be proven. {reason}", UpoWarning, stacklevel=3)
    elif model_of(system).bounds is None:
        raise InputError(
            f"A proof that no orbit is missing needs a region, and {system.name} has no bounds. Give Map bounds, one "
            "(low, high) for each coordinate; or prove each orbit alone, with upo.prove."
        )


def warn_of_gaps(orbits: Orbits, stacklevel: int) -> None:
    """Warn of the periods that are not proven, unless the user has been told, or set the limit."""
    reports = [r for r in orbits.reports if r.unproven not in (None, _OUT_OF_TIME, _FLOW, _SYMMETRIC)]
    for sentence in display.proof_notes(listing_of(), reports):
        warnings.warn(sentence, UpoWarning, stacklevel=stacklevel)


def proven_catalogue(system: System, found: Orbits, announce: Callable[[int], Any], bounds: Any = None) -> Orbits:
    """Return a catalogue with all that can be proven of it before the deadline, and with any orbit that it lacked."""
    stop, orbits, reports = _obstacle(system), list[Orbit](), list[Report]()
    catalogue, bounds = None, model_of(system).bounds if bounds is None else bounds
    for report in found.reports:
        listed, reason = list(listing_of(found.of_period(period := report.period))), stop
        try:
            if stop is None:
                announce(period)
                devices.check_time()
                enclosure, space = _enclosure(system), replace(_space(system), bounds=bounds)
                catalogue = catalogue or Catalogue(enclosure, space, model_of(system).dynamics)
                with devices.own_settings(), devices.on_host(), np.errstate(all="ignore"):
                    catalogue.add(attempt := with_proofs(enclosure, space, listed))
                    listed = [_explained(system, orbit) for orbit in attempt.within]
                    for failed in [orbit.proof for orbit in listed if orbit.proof is not None and not orbit.proof][:1]:
                        raise Unproven(f"One of its orbits has no proof. {failed.reason}")
                    catalogue.prove(period)
        except (devices.OutOfTime, KeyboardInterrupt) as end:
            reason = stop = _INTERRUPTED if isinstance(end, KeyboardInterrupt) else _OUT_OF_TIME
        except digits.Unavailable as obstacle:
            reason = stop = unavailable(obstacle)
        except Unproven as failure:
            reason, stop = str(failure), str(failure) if isinstance(failure, TooMuchWork) else None
        if catalogue is not None and (proven := [orbit for orbit in catalogue.orbits.within if orbit.period == period]):
            listed = proven + [orbit for orbit in listed if not orbit.proof]
        orbits += listed
        report = replace(report, found=len(listed), unproven=reason)
        if reason is None:
            report = replace(report, ended=CONVERGED, doubts=(), missing=0.0)
            region, subject = tuple(map(tuple, bounds.tolist())), enclosure.subject(space.modulus)
            report = replace(report, proven_within=region, proven_for=subject)
        reports.append(report)
    return Orbits(orbits, found.provenance, reports)
