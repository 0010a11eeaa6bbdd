"""Maximise a structured likelihood. Where sources of variation compete it may have several peaks."""

from dataclasses import dataclass, replace

import numpy as np

from numeric.estimate.holding import Holding
from numeric.estimate.structured.ruggedness import is_rugged
from numeric.likelihood.structured.likelihood import StructuredLikelihood
from numeric.likelihood.structured.start import Leaning
from numeric.model.options import Options
from numeric.optimise.cone import dots, times
from numeric.optimise.newton import Search
from numeric.optimise.optimum import Optimum
from numeric.support.arrays import Flags, Floats, Ints

_SAME_PEAK = 0.02  # a squared distance, in the metric of the decrement
NEAR_SINGULAR = 1e-9  # a rounding error that shows V to be so
_OTHER_STARTS = (
    Leaning(neighbours=0.9, errors=1.0, nugget=1.0),
    Leaning(neighbours=0.1, errors=10.0, nugget=0.5),
    Leaning(neighbours=0.5, errors=0.1, nugget=0.01),
    Leaning(neighbours=-0.6, errors=1.0, nugget=0.1),
)
_TRIAL_STEPS = 40  # of a search from another start. It is finished only if it is then the best
_SCATTERED = 10  # further starts, where there are signs of several peaks
_REVIVING = (-0.99, -0.7, -0.3, 0.1, 0.4, 0.7, 0.9, 0.99)  # correlations of neighbours


@dataclass(frozen=True, eq=False)
class _Climb:
    """The searches for one response."""

    search: Search
    likelihood: StructuredLikelihood
    holding: Holding
    variance: Floats  # (1,) by which the response was scaled
    given: Floats  # the user's start, with NaN where there is none
    is_thorough: bool

    def _start(self, leaning: Leaning | None) -> Floats:
        return self._placed(self.likelihood.start(int(self.search.responses[0]), leaning))

    def _placed(self, theta: Floats) -> Floats:
        return self.holding.place(theta[None], self.variance, self.given)

    def _from(self, start: Floats, home: Optimum | None = None) -> Optimum:
        """A search that heads back to the peak at `home` is dropped, and one that creeps is cut short."""

        def heads_home(theta: Floats, rows: Ints) -> Flags:
            assert home is not None
            away = theta - home.theta
            return (dots(away, times(home.curvature, away)) < _SAME_PEAK) & home.converged

        is_clear = home is not None and not self._without_meaning(home).any()
        search = self.search if home is None else replace(self.search, most_steps=_TRIAL_STEPS)
        search = replace(search, give_up=heads_home) if is_clear else search
        return self._confirmed(self.holding.run(search, start, self.variance))

    def _confirmed(self, optimum: Optimum) -> Optimum:
        """A search takes its last step unseen. One that lands where there is no likelihood was heading for a pole."""
        if not optimum.converged[0]:
            return optimum
        if not np.isfinite(self.likelihood.evaluate(optimum.theta, self.search.responses).deviance[0]):
            history = optimum.history[:-1]
            theta, deviance = history[-1]
            optimum = replace(optimum, theta=theta[None], deviance=np.array([deviance]), history=history)
        elif self.likelihood.rounding(optimum.theta)[0] < 1:
            return optimum
        return replace(optimum, converged=np.array([False]), at_pole=np.array([True]))

    def _without_meaning(self, optimum: Optimum) -> Flags:
        """(K,) the correlations and ranges of parts that have no variance."""
        powers, found = self.likelihood.parameters.powers, np.zeros(optimum.theta.shape[1], bool)
        for part in self.likelihood.model.parts:
            found[part.span] = not (optimum.theta[0] * powers)[part.span].any()
        return found & (powers == 0) & ~self.holding.given

    def _revived(self, optimum: Optimum) -> Optimum:
        """A variance may be best at zero only for the correlation that the search happened to stop at.

        It is no peak then, even if the way up from it leads to none.
        """
        idle = self._without_meaning(optimum)
        if not idle.any():
            return optimum
        thetas = np.vstack([np.where(idle, self._start(Leaning(own)), optimum.theta) for own in _REVIVING])
        points = self.likelihood.evaluate(thetas, np.repeat(self.search.responses, len(thetas)))
        at_zero = (optimum.theta[0] == 0) & self.likelihood.parameters.is_variance & ~self.holding.given
        pulls = (points.gradient / np.sqrt(np.einsum("mii->mi", points.average).clip(1e-300)) * at_zero).min(axis=1)
        if not pulls.min() < -1e-5:
            return optimum
        onward = self._from(thetas[[pulls.argmin()]])
        return onward if onward.deviance[0] < optimum.deviance[0] - 1e-4 else self._better(optimum, onward)

    def _is_pole(self, optimum: Optimum) -> bool:
        """Whether a search that did not converge was heading for a singular V, where ML may have no bound."""
        if optimum.at_pole[0] or not np.isfinite(optimum.deviance[0]):
            return True
        return self.likelihood.rounding(optimum.theta)[0] > NEAR_SINGULAR

    def _better(self, best: Optimum, other: Optimum) -> Optimum:
        if best.converged[0] == other.converged[0]:
            return other if other.deviance[0] < best.deviance[0] - 1e-7 else best
        peak, unfinished = (best, other) if best.converged[0] else (other, best)
        is_higher = unfinished.deviance[0] < peak.deviance[0] - 1e-4 and not self._is_pole(unfinished)
        return unfinished if is_higher else peak

    def _is_doubtful(self, optimum: Optimum) -> bool:
        model, cone = self.likelihood.model, self.holding.cone
        if not optimum.converged[0]:
            return True
        if len(model.parts) == 1 and model.parts[0].is_linear:
            return False
        is_at_bound = ((optimum.theta[0] <= cone.lower) | (optimum.theta[0] >= cone.upper)) & (
            cone.parameters.powers == 0
        )
        return model.is_small or bool(is_at_bound.any())

    def _finished(self, optimum: Optimum) -> Optimum:
        """A search that stopped short often ends when it is begun again from there."""
        if optimum.converged[0] or self._is_pole(optimum):
            return optimum
        again = self._from(optimum.theta)
        return again if again.converged[0] or again.deviance[0] < optimum.deviance[0] else optimum

    def _best_of(self, best: Optimum, starts: list[Floats]) -> tuple[Optimum, bool]:
        """Also says whether any of the starts led to a peak of another height."""
        has_rivals = False
        for start in starts:
            other = self._from(start, best)
            has_rivals |= bool(other.converged[0] and abs(other.deviance[0] - best.deviance[0]) > 1e-4)
            may_win = other.deviance[0] < best.deviance[0] - 1e-7 or other.converged[0] > best.converged[0]
            best = self._better(best, self._revived(self._finished(other)) if may_win else other)
        return best, has_rivals

    def best(self) -> Optimum:
        best = self._from(self._start(None))
        if not np.isnan(self.given).all():  # the history is to show where the user's start leads
            return best
        best = self._revived(self._finished(best))
        if not self._is_doubtful(best):
            return best
        best, has_rivals = self._best_of(best, [self._start(leaning) for leaning in _OTHER_STARTS])
        response = int(self.search.responses[0])
        has_rivals &= self.likelihood.model.is_small
        if self.is_thorough and (has_rivals or is_rugged(self.likelihood, best.theta[0], response)):
            starts = self.likelihood.scattered(response, _SCATTERED)
            best, _ = self._best_of(best, [self._placed(start) for start in starts])
        return best


def maximise_structured(
    search: Search, likelihood: StructuredLikelihood, holding: Holding, variances: Floats, options: Options
) -> Optimum:
    """One response at a time."""
    start, optima = options.start_values(likelihood.parameters), []
    for response in search.responses:
        alone = replace(search, responses=np.array([response]))
        optima.append(_Climb(alone, likelihood, holding, variances[[response]], start, options.is_thorough).best())
    if len(optima) == 1:
        return optima[0]
    joined = optima[0][np.zeros(len(optima), np.intp)]
    for row, optimum in enumerate(optima):
        joined[np.array([row])] = optimum
    return joined
