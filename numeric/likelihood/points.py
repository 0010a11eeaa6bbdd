"""What every form of the likelihood gives the optimisers. The deviance is -2 log L, less its constant."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from numeric.model.parameters import Parameters
from numeric.support.arrays import EPSILON, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Points:
    """The likelihood at m values of θ. For ML, V⁻¹ stands for P in the traces."""

    deviance: Floats  # (m,), infinite where V is not positive definite
    traces: Floats  # (m, K) tr(P G_i)
    quadratics: Floats  # (m, K) y'P G_i Py
    average: Floats  # (m, K, K) y'P G_i P G_j Py
    expected: Floats  # (m, K, K) tr(P G_i P G_j); (m, 0, 0) where that is costly

    @property
    def gradient(self) -> Floats:
        return self.traces - self.quadratics

    @property
    def observed(self) -> Floats:
        """The deviance's Hessian."""
        return 2 * self.average - self.expected

    def __getitem__(self, which: Ints | Flags) -> "Points":
        return Points(*(values[which] for values in vars(self).values()))

    def __setitem__(self, which: Ints | Flags, other: "Points") -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values()):
            mine[which] = theirs

    def best_scale(self, theta: Floats, df: int) -> tuple[Floats, "Points"]:
        """Move each θ along its ray to the lowest deviance, which needs no new evaluation."""
        form = (theta * self.quadratics).sum(axis=1)
        scale = np.where(np.isfinite(self.deviance) & (form > 0), np.maximum(form / df, 1e-100), 1.0)
        row, matrix = scale[:, None], scale[:, None, None]
        deviance = self.deviance + df * np.log(scale) + form / scale - form
        rest = self.traces / row, self.quadratics / row**2, self.average / matrix**3, self.expected / matrix**2
        return theta * row, Points(deviance, *rest)


class RatioForms(NamedTuple):
    """The likelihood where V = I + Σ γ_i G_i, at m values of the ratios γ. The residual has no entries here."""

    logdet: Floats  # (m,) log|V|, and for REML log|X'V⁻¹X| too; infinite where V is not positive definite
    form: Floats  # (m,) y'Py
    traces: Floats  # (m, K - 1)
    quadratics: Floats
    average: Floats  # (m, K - 1, K - 1)
    expected: Floats  # the same, or (m, 0, 0)

    def points(self, ratios: Floats, variance: Floats, df: int) -> Points:
        """Where V is the (m,) residual `variance` times that."""
        traces, quadratics = _with_residual(ratios, df, self.traces), _with_residual(ratios, self.form, self.quadratics)
        is_known = self.expected.shape == self.average.shape
        row, matrix = variance[:, None], variance[:, None, None]
        return Points(
            deviance=df * np.log(variance) + self.logdet + self.form / variance,
            traces=traces / row,
            quadratics=quadratics / row**2,
            average=_second_order(ratios, quadratics, self.average) / matrix**3,
            expected=_second_order(ratios, traces, self.expected) / matrix**2 if is_known else self.expected,
        )


def _with_residual(ratios: Floats, total: Floats | int, forms: Floats) -> Floats:
    """Completes (m, K - 1) forms in the G_i with the residual's, from the same form in V, since I = V - Σ γ_i G_i."""
    return np.concatenate([forms, (total - np.vecdot(ratios, forms))[:, None]], axis=1)


def _second_order(ratios: Floats, first: Floats, second: Floats) -> Floats:
    """The same for forms in two of the G_i. With V for one of them they are those of the `first` order, by PVP = P."""
    matrix = np.empty((*first.shape, first.shape[1]))
    matrix[:, :-1, :-1] = second
    matrix[:, -1, :-1] = matrix[:, :-1, -1] = first[:, :-1] - np.vecdot(second, ratios[:, None])
    matrix[:, -1, -1] = first[:, -1] - np.vecdot(ratios, matrix[:, -1, :-1])
    return matrix


class Likelihood(Protocol):
    parameters: Parameters
    df: int  # observations, or error contrasts for REML

    def evaluate(self, theta: Floats, responses: Ints) -> Points:
        """At (m, K) values of θ, each for the response of that index."""

    def expected(self, theta: Floats) -> Floats:
        """tr(P G_i P G_j) at one θ: twice the expected information."""

    def rounding(self, theta: Floats) -> Floats:
        """(m,) the relative error that rounding may leave in what `evaluate` gives."""


class CurvedLikelihood(Likelihood, Protocol):
    """Of a model with a structure, where V need not be linear in θ."""

    @property
    def patience(self) -> float:
        """Iterations on the average information, before the exact Hessian is worth its cost."""

    def with_hessians(self, points: Points, theta: Floats, responses: Ints) -> Points:
        """The same points, with `observed` made exact."""


def elimination_rounding(parameters: Parameters, n: int, theta: Floats) -> Floats:
    """Eliminating a term cancels digits in proportion to its share of a level's total over the residual's."""
    sizes, (variances, levels) = np.abs(theta), parameters.effect_levels
    total = 1 + sizes.take(variances, axis=1) @ np.maximum(n / levels, 1)
    return EPSILON * (1 + total / np.maximum(sizes[:, parameters.residuals].min(axis=1), 1e-200))
