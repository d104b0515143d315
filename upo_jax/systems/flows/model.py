"""A flow's section or forcing, checked against its vector field."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from upo_jax.backend import devices, function
from upo_jax.backend.pointwise import values_of
from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems import attached, checks
from upo_jax.systems.conditions import claims
from upo_jax.systems.conditions.linear import Action
from upo_jax.systems.definition import Definition, Source
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows import sections, setup, survey
from upo_jax.systems.flows.methods import Method
from upo_jax.systems.flows.survey import Setting
from upo_jax.systems.model import Model
from upo_jax.systems.parameters import Parameters
from upo_jax.systems.stepper import SMALL_DIM

MAX_SEGMENTS = 4096


def _method(solver: Any) -> Method | None:
    if solver is None:
        return None
    from upo_jax.systems.flows.solvers import method_of  # diffrax takes a second to import

    return method_of(solver)


def _tolerance(rtol: Any, atol: Any) -> float | None:
    given = [checks.positive_number(value, "rtol and atol") for value in (rtol, atol) if value is not None]
    if given and not 1e-15 <= max(given) <= 1e-5:
        raise InputError(f"The tolerance {max(given):g} cannot close an orbit. Give 1e-15 to 1e-5.")
    return max(given, default=None)


class FlowModel(Model):
    """A flow, with its section or its forcing, and its integrator. The arguments are `Flow`'s."""

    at_peaks = False
    _patience = 0.0
    _chosen: str | None = None

    def __init__(
        self,
        common: tuple[Any, ...],
        section: Callable[..., Any] | None,
        forcing_period: float | Callable[[dict[str, Any]], Any] | None,
        solving: tuple[Any, float | None, float | None, float | None],
        segments: int | None,
        impacts: Any = None,
    ) -> None:
        if section is not None and forcing_period is not None:
            raise InputError("A forced flow returns once each forcing period. Leave out section or forcing_period.")
        if not (section is None or callable(section)):
            raise InputTypeError(f"section must be a function, such as lambda x: x[2] - 27, but is {section!r:.60}.")
        self.kind = "flow" if forcing_period is None else "forced flow"
        solver, rtol, atol, max_step = solving
        self.given = attached.of_impacts(impacts, self.kind == "forced flow")
        pairs = [(guard.f, reset.f) for guard, reset in zip(self.given[::2], self.given[1::2])]
        self._own_arguments = section, forcing_period, solving, segments, pairs
        segments = None if segments is None else checks.whole_number(segments, "segments", MAX_SEGMENTS)
        max_step = np.inf if max_step is None else checks.positive_number(max_step, "max_step")
        self.solving = setup.Solving(_method(solver), _tolerance(rtol, atol), max_step, segments)
        super().__init__(*common)
        if self.matrix_free and (solver is not None or segments is not None or pairs):
            raise InputError(
                f"solver, segments and impacts are for up to {checks.DENSE_DIM} coordinates. Leave them out."
            )
        if self.kind == "flow" and self.dim < 2 and not (self.matrix_free or pairs):
            raise InputError("An autonomous flow needs two coordinates or more. For f(x, t), give forcing_period.")
        self.forcing = self._defined_forcing(forcing_period) if callable(forcing_period) else None
        self.period = np.inf  # of the forcing
        if forcing_period is not None:
            self._set_period(self._forcing_value() if callable(forcing_period) else forcing_period)
        self.section = None
        if section is not None:
            self.section = function.trace(lambda x, t, _: section(x), "section", self.layout, 0, ())
            function.warn_of_single_precision(self.section, np.zeros(0), "section")
            self._refuse_changing_section(self.section)

    def arguments(self) -> tuple[Any, ...]:
        return super().arguments(), *self._own_arguments

    def _refuse_changing_section(self, section: function.Traced) -> None:
        """Else the images of an orbit would make other returns than the orbit does."""
        if (group := self.conditions.group) is not None:
            remedy = "Give a section that every symmetry keeps, such as a level of the distance from an axis, or none."
            points = self.subject().points
            claims.refuse_change(group, points, lambda x: values_of(section, x), "the section", remedy)

    @property
    def calls_back(self) -> bool:
        return super().calls_back or (self.section is not None and self.section.calls_back)

    def _defined_forcing(self, period: Callable[[dict[str, Any]], Any]) -> Definition:
        def call(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return period(keywords)

        try:
            with devices.own_settings():
                value = period(dict(self.parameters.values))
        except Exception as error:
            raise InputError(
                f"forcing_period failed on the dict of parameters {self.parameters.plain()}: {error!r}."
            ) from error
        checks.positive_number(value, "forcing_period")
        return Source(call, "forcing_period", self.layout, ()).defined(self.timing_choices())

    def timing_choices(self) -> list[Parameters]:
        """A forcing period or a delay may hand the parameters to `math`, and then none is traced."""
        return [self.parameters, Parameters(self.parameters.values, ())]

    def _forcing_value(self) -> np.ndarray:
        assert self.forcing is not None
        given = self.forcing.parameters
        values = (np.asarray(leaf, float) for leaf in given.leaves())
        with devices.on_host():
            return np.asarray(jaxpr_as_fun(self.forcing.frozen.jaxpr)(np.zeros(self.dim), 0.0, *values)[0])

    def change(self, params: Mapping[str, Any]) -> None:
        super().change(params)
        if self.forcing is not None:
            self.forcing = self.forcing.changed(self.timing_choices())
        if self.kind == "forced flow":
            self._set_period(self.period if self.forcing is None else self._forcing_value())

    def horizon(self, dynamics: Dynamics) -> float:
        return self.period if self.kind == "forced flow" else float(dynamics.exact.args.timing.horizon)

    def _set_period(self, period: Any) -> None:
        self.period = checks.positive_number(period, "forcing_period")
        self._refuse_other_period()

    def _refuse_other_period(self) -> None:
        """With the wrong period, closed candidates would be no orbits at all."""
        rng, box = np.random.default_rng(0), self.geometry()[1]
        middle = box.mean(axis=1) if self.x0 is None else self.x0
        x = middle + 0.1 * rng.uniform(-1, 1, self.dim) * np.where(middle == 0, np.ptp(box, axis=1), middle)
        times = self.period * (rng.random(8) + np.arange(2)[:, None])
        whole = attached.blended(self.traced, self.attached)
        fields = values_of(whole, np.tile(x, (times.size, 1)), times.ravel(), self.parameters.vector())
        now, later = fields.reshape(2, -1, self.dim)
        if (np.abs(later - now) > 1e-6 * np.ptp(now, axis=0) + 1e-12 * np.abs(now)).any():
            name = self.name + ", or a guard or a reset," * bool(self.given)
            raise InputError(
                f"{name} does not repeat after forcing_period={self.period!r}. Give the period in full "
                "precision, such as 2 * math.pi / omega, or as a function of the dict of parameters."
            )

    def _unsurveyed(self) -> Self:
        changed = copy.copy(self)
        changed.__dict__.pop("dynamics", None)
        return changed

    def for_durations(self, max_time: float, at_peaks: bool) -> Self:
        """Return this flow waiting for a return as long as an orbit may last, and perhaps cut at its peaks."""
        changed = self._unsurveyed()
        changed.at_peaks, changed._patience = at_peaks, max_time
        return changed

    def keeping(self, section: str | None) -> Self:
        if self.kind != "flow" or section in (None, sections.GIVEN):
            return self
        changed = self._unsurveyed()
        changed._chosen = section
        return changed

    def survey(self) -> Dynamics:
        first = survey.first_stepper(self, setting := self._setting())
        if self.dim <= SMALL_DIM:  # a larger flow is likely to need another method
            devices.ahead(first.warm_up)
        dynamics = setup.prepared(self, setting, self.solving, survey.surveyed(self, setting, first))
        if self.given and self.conditions:
            setup.refuse_broken_conditions(self, dynamics)
        return dynamics

    def survey_round(self, points: np.ndarray, time: float | None) -> Dynamics | None:
        here = self._unsurveyed()
        here.x0 = points[0]
        found = survey.round_guesses(here, setting := self._setting(), points, time)
        return None if found is None else setup.prepared(here, setting, self.solving, found)

    def _setting(self) -> Setting:
        section: sections.Section | None = sections.AfterImpacts() if self.given else sections.Plane()
        section = section if self.section is None else sections.Own(self.section)
        section = None if self.kind == "forced flow" else sections.Peaks() if self.at_peaks else section
        action = None
        if (group := self.conditions.group) is not None and isinstance(section, sections.Plane | sections.Peaks):
            section, action = sections.InvariantPeaks(), Action.fitted(group, self.subject().points)
            if action.elements is None:
                raise InputError(
                    f"The symmetries of {self.name} are not linear, so no section that they keep can be chosen. Give "
                    "one, and the periods to search."
                )
        return Setting(section, self.period, self._patience, self._chosen, action)
