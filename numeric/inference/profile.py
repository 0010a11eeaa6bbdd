"""The profile likelihood of any smooth function f of the parameters, with everything else re-optimised.

Tie f to an aim by a spring, and minimise deviance + ρ(f - aim)². Whatever does that also minimises the deviance among
all θ with its own value of f. So moving the aim traces the profile exactly, with no constraint to enforce, and stops by
itself at the end of f's range. The spring's stretch gives the profile's slope, so a limit takes only a few pulls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import special

from balanced.errors import VarcompError
from numeric.estimate.fitted_model import FittedModel
from numeric.estimate.monte_carlo.likelihood import no_likelihood
from numeric.inference.branches import other_starts
from numeric.inference.core import Core, Interval, Sum
from numeric.inference.quantity import Quantity
from numeric.inference.spring import STIFFNESS, Spring
from numeric.optimise.newton import Search
from numeric.support.arrays import Flags, Floats, Ints

_TRIALS = 80
_FAILURES = 4  # searches that do not converge, before a limit is given up
_NEAR = 5e-4  # of the root sought. From there, one more of Newton's steps needs no search
_STEPS = 50  # of a search. One that needs more is better tried again with a nearer aim
_PATIENT_STEPS = 400  # once that has not helped: the search is creeping along a narrow, curved valley
_FAR = 1e4  # times the response's variance. A profile that has levelled off out there rises no more
_SAME_POINT = 0.02  # standard errors
_OFF_CUSP = 1e-3  # of the response's variance
_HIGHER = 0.01  # a fall in deviance that is not rounding
_TOLERANCE = 1e-7  # of a search's decrement


@dataclass(frozen=True, eq=False)
class _Pull:
    """A point of the profile. Distances are from the estimate outwards, in standard errors."""

    aim: float
    distance: float
    root: float  # of the rise in deviance; NaN if the search failed
    theta: Floats

    @property
    def force(self) -> float:
        """The slope of the deviance."""
        return 2 * STIFFNESS * (self.aim - self.distance)

    @property
    def pace(self) -> float:
        """How fast the distance grows with the root."""
        return 2 * self.root / self.force if self.root > 0 and self.force > 0 else np.nan


def _forecast(now: _Pull, before: _Pull, target: float) -> tuple[float, float]:
    """The distance at which the root reaches `target`, and the aim that leads there."""
    bend = (now.pace - before.pace) / (now.root - before.root) if now.root != before.root else np.nan
    change = np.clip(np.nan_to_num(bend * (target - now.root)), -now.pace / 2, 4 * now.pace)
    distance = now.distance + (target - now.root) * (now.pace + change / 2)
    return distance, distance + target / (now.pace + change) / STIFFNESS


def _cusps(fitted: FittedModel) -> Flags:
    """(K,) the variances at zero whose root V goes as, under csh and its kin.

    The deviance has an endless slope there. That leaves no standard error to step by, and no search can get away.
    """
    return (
        fitted.at_zero & (fitted.information.unrestricted.diagonal() < 1e-14) & fitted.scales.parameters.is_structured
    )


class Profile:
    def __init__(self, fitted: FittedModel, quantity: Quantity, on_step: Callable[[], None] = lambda: None) -> None:
        if not fitted.options.is_likelihood:
            raise VarcompError(f"A profile needs a fit by REML or ML, not by {fitted.options.method!r}.")
        if fitted.options.is_monte_carlo:
            raise VarcompError(no_likelihood("A profile"))
        self._fitted, self._quantity = fitted, quantity
        first = np.zeros(1, np.intp)
        search = Search(fitted.likelihood, fitted.holding.cone, first, on_step=on_step)
        self._search = replace(search, tolerance=_TOLERANCE, most_steps=_STEPS)
        self._patient = replace(self._search, most_steps=_PATIENT_STEPS)
        self._core = quantity.function if isinstance(quantity.function, Core) else None
        self.estimate = float(quantity.of(fitted.values))
        nudge = _OFF_CUSP * _cusps(fitted)
        self._spring = Spring.of(quantity, fitted.theta, fitted.information.unrestricted + np.diag(nudge))
        self._nudge = nudge * (quantity.at(fitted.theta)[1] != 0) if nudge.any() else nudge
        self._spread = self._spring.spread
        self.has_met_higher = False  # whether a search has ended at a likelihood above the fit's own

    def _pull(self, side: float, aim: float, start: Floats, target: float = 0.0, search: Search | None = None) -> _Pull:
        """A search need not converge to show that the end of f's range lies within `target`."""
        search = replace(search or self._search, penalty=partial(self._spring.penalty, self._value(side, aim)))
        start = np.where(start == 0, self._nudge, start)
        optimum = self._fitted.holding.run(search, start[None], self._fitted.responses.variance)
        rise = optimum.deviance[0] - self._fitted.estimates.deviance[0]
        self.has_met_higher |= bool(optimum.converged[0] and rise < -_HIGHER)
        value = self._quantity.value(optimum.theta[0] * ~optimum.vanished[0])
        end = self._end(side) if self._core else side  # as a correlation of a structure has
        is_at_end = abs(value - end) < 1e-9 * self._spread and not self._fitted.holding.partial.size
        root = np.sqrt(max(rise, 0)) if optimum.converged[0] or (is_at_end and rise < target**2) else np.nan
        return _Pull(aim, side * (value - self.estimate) / self._spread, float(root), optimum.theta[0])

    def _value(self, side: float, distance: float) -> float:
        return float(self.estimate + side * distance * self._spread)

    def _end(self, side: float) -> float:
        return self._core.ends[int(side > 0)] if self._core else side * np.inf

    def _first_aim(self, side: float, target: float) -> float:
        """A well determined variance has a profile that is nearly a parabola in its logarithm."""
        share = self._spread / self.estimate if self.estimate > 0 else np.inf
        if isinstance(self._core, Sum) and self._core.ends[0] == 0 and share < 0.7:
            return float(side * np.expm1(side * target * share) / share + target / STIFFNESS)
        return target / 2

    def _resting_place(self, side: float, now: _Pull, inside: _Pull, target: float) -> float | None:
        """The end of f's range, if it has been reached or is plainly within reach."""
        left = abs(self._end(side) - self.estimate) / self._spread - now.distance
        if left < 1e-3 and 40 * left * now.force < min(target**2 - now.root**2, 0.2):
            return self._end(side)
        is_far = now.theta[self._fitted.scales.parameters.is_variance].max() > _FAR
        is_level = is_far and now.distance > 4 * inside.distance > 0 and now.root**2 - inside.root**2 < 1e-3
        if is_level or now.distance > 1e12:
            return side * np.inf
        if abs(now.distance - inside.distance) > 1e-10 or now.root - inside.root > 1e-6 or now.aim < 1e3:
            return None
        value = self._value(side, now.distance)
        return next((end for end in (0.0, 1.0, -1.0) if abs(value - end) < 1e-9 * self._spread), value)

    def _walk(self, side: float, target: float, inside: _Pull, aim: float) -> tuple[float, _Pull | None]:
        """Along one branch, from a point within the interval. Returns the limit, and the pull that met the cutoff."""
        before, outside, failures = inside, None, 0
        for _ in range(_TRIALS):
            is_close = outside is not None and outside.root - target < (target - inside.root) / 4
            start = (outside if outside and is_close else inside).theta
            now = self._pull(side, aim, start, target, self._patient if failures > 1 else None)
            distance, guess = _forecast(now, before, target)
            if abs(now.root - target) < _NEAR * target and abs(distance - now.distance) < 20 * _NEAR * now.distance:
                return float(np.clip(self._value(side, distance), self._end(-1), self._end(1))), now
            if (failures := failures + np.isnan(now.root)) > _FAILURES:
                break
            if not now.root < target:
                outside = now
            elif (end := self._resting_place(side, now, inside, target)) is not None:
                return end, None
            else:
                inside = now
                if outside is not None and np.isnan(outside.root):  # from this nearer point that search may succeed
                    outside = None
            if outside is None:
                has_moved = abs(now.distance - before.distance) > 1e-10  # held variances can end f's range early
                aim = guess if has_moved and aim < guess < 8 * aim else 8 * aim
            elif outside.aim - inside.aim < 1e-7 * aim:
                return np.nan if np.isnan(outside.root) else self._value(side, outside.distance), now
            else:
                aim = guess if inside.aim < guess < outside.aim else (inside.aim + outside.aim) / 2
            before = now
        return np.nan, None

    def _away_from(self, known: _Pull) -> Search:
        """A search for another branch, which is dropped if it heads for a point that is already known."""

        def heads_there(theta: Floats, rows: Ints) -> Flags:
            return (np.abs(theta - known.theta) < _SAME_POINT * self._spring.sizes).all(axis=1) & (known.root > 0)

        return replace(self._search, give_up=heads_there)

    @np.errstate(all="ignore")
    def limit(self, root: float) -> float:
        """Where the deviance has risen by root²: above the estimate if `root` is positive, else below.

        It is the end of f's range if the deviance never rises that far, and NaN if the search fails.
        """
        side, target = float(np.sign(root)), abs(root)
        if not (0 < self._spread < np.inf and np.isfinite(self.estimate) and self._fitted.converged):
            return np.nan
        if abs(self._end(side) - self.estimate) < 1e-9 * self._spread:
            return self._end(side)
        limit, last = self._walk(side, target, _Pull(0.0, 0.0, 0.0, self._fitted.theta), self._first_aim(side, target))
        for start in other_starts(self._fitted, self._quantity, limit, target**2) if last else ():
            if last is None:
                break
            other = self._pull(side, last.aim, start, search=self._away_from(last))
            if other.root < (1 - 2 * _NEAR) * target:
                limit, last = self._walk(side, target, other, 1.1 * last.aim)
        return limit

    def interval(self, level: float) -> Interval:
        """A share or a correlation is not smooth where a variance is zero. The variance is far easier to take there."""
        root = float(special.ndtri((1 + level) / 2))

        @cache
        def can_vanish(*weights: float) -> bool:
            part = Quantity(Sum.of(np.array(weights)), self._quantity.to_user)
            return Profile(self._fitted, part, self._search.on_step).limit(-root) == 0

        low, high = (
            self._end(side) if any(can_vanish(*weights) for weights in shortcuts) else self.limit(side * root)
            for side, shortcuts in zip((-1, 1), self._core.shortcuts() if self._core else ([], []))
        )
        return low, high

    @np.errstate(all="ignore")
    def curve(self, points: int = 15, reach: float = 2.8) -> tuple[Floats, Floats]:
        """Values of f in order, and the rise in deviance at each, out to about reach² on both sides."""
        found = {self.estimate: 0.0}
        for side in (-1, 1) if 0 < self._spread < np.inf else ():
            last, step = _Pull(0.0, 0.0, 0.0, self._fitted.theta), reach / points / 2
            for _ in range(4 * points):
                now = self._pull(side, last.aim + step, last.theta)
                if np.isnan(now.root) or now.distance - last.distance < 1e-12 or last.root > reach:
                    break
                found[self._value(side, now.distance)] = now.root**2
                step *= min(reach / points / max(now.root - last.root, 1e-9), 2)
                last = now
        values = np.array(sorted(found))
        return values, np.array([found[value] for value in values])
