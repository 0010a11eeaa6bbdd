"""The likelihood's derivatives by simulation. Its value needs a determinant, so there is none."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from balanced.errors import VarcompError
from numeric.equations.iterative import IterativeEquations
from numeric.estimate.monte_carlo.probes import Probes, Run
from numeric.estimate.prepared_model import ScaledResponses
from numeric.likelihood.points import Points, elimination_rounding
from numeric.support.arrays import Floats, Ints

_INFORMATION_ERROR = 0.02  # as a share, so half that in a standard error
_MOST_BATCHES = 32


class MonteCarloLikelihood:
    """For one response."""

    def __init__(self, responses: ScaledResponses, reml: bool) -> None:
        self.responses, self.reml, self.prepared = responses, reml, responses.prepared
        self.parameters, self.df = self.prepared.scales.parameters, self.prepared.scales.df(reml)
        self.optimum: Sample | None = None  # the search's last sample, with θ moved on to the estimates

    def probes(self, theta: Floats) -> Probes:
        return Probes(IterativeEquations(self.prepared.pattern, theta, with_fixed=self.reml), self.prepared.rows)

    def of_data(self, equations: IterativeEquations) -> tuple[Floats, Floats]:
        """y'P G_i Py and y'P G_i P G_j Py, which need no probes."""
        sums = self.responses.sums
        scaled = equations.fit(sums)
        return equations.quadratics(scaled, sums), equations.averages(scaled, sums)

    def sample(self, theta: Floats) -> "Sample":
        probes = self.probes(theta)
        equations = probes.equations if self.reml else IterativeEquations(self.prepared.pattern, theta)
        return Sample(theta, probes, *self.of_data(equations))

    def average(self, theta: Floats) -> Floats:
        return self.of_data(IterativeEquations(self.prepared.pattern, theta))[1]

    def expected(self, theta: Floats) -> Floats:
        """Before the search, the average information stands in: it is singular where this is.

        A probe that happens to be large makes both its tr(P G_i) and its information large. The search has measured
        the first well, so rescaling by it leaves far less noise.
        """
        if self.optimum is None:
            return self.average(theta)
        probes, is_variance = self.probes(theta), self.parameters.is_variance
        found: list[tuple[Floats, Floats]] = []
        for batch in range(_MOST_BATCHES):
            found += probes.information(batch)
            traces, information = (np.array(part) for part in zip(*found))
            sizes = [part[:, is_variance] for part in (traces, np.einsum("pii->pi", information))]
            noise = (sizes[0] / sizes[0].mean(axis=0) - sizes[1] / sizes[1].mean(axis=0)).std(axis=0, ddof=1)
            if noise.max() <= _INFORMATION_ERROR * np.sqrt(len(found)):
                break
        ratios = np.divide(self.optimum.points.traces[0], traces.mean(axis=0), out=1.0 * is_variance, where=is_variance)
        scale = np.sqrt(self.parameters.between(ratios))
        return information.mean(axis=0) * np.outer(scale, scale)

    def evaluate(self, theta: Floats, responses: Ints) -> Points:
        if self.optimum is None or not np.array_equal(theta, self.optimum.theta[None]):
            raise VarcompError(no_likelihood("A profile interval"))
        return self.optimum.points

    def rounding(self, theta: Floats) -> Floats:
        return elimination_rounding(self.parameters, self.prepared.scales.n, theta)


def no_likelihood(what: str) -> str:
    return f"{what} needs the value of the likelihood, which the solver 'monte-carlo' does not compute."


@dataclass(eq=False)
class Sample:
    """The derivatives at one θ, from as many probes as have been drawn there."""

    theta: Floats
    probes: Probes | None
    quadratics: Floats
    average: Floats
    batches: list[Floats] = field(default_factory=list)

    def extend(self, batches: int, run: Run) -> None:
        assert self.probes is not None
        self.batches += run(partial(self.probes.traces, batch) for batch in range(len(self.batches), batches))

    @property
    def traces(self) -> Floats:
        """(probes, K)."""
        return np.vstack(self.batches)

    @property
    def points(self) -> Points:
        traces = self.traces.mean(axis=0)
        return Points(np.full(1, np.nan), traces[None], self.quadratics[None], self.average[None], np.zeros((1, 0, 0)))
