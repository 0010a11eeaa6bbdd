"""Start and run the solver that was asked for."""

from dataclasses import replace

import numpy as np

from balanced.errors import VarcompError
from numeric.estimate.faults import check_separable
from numeric.estimate.holding import Holding
from numeric.estimate.prepared_model import ScaledResponses
from numeric.estimate.restarts import best_of_restarts
from numeric.estimate.start import moment_start
from numeric.estimate.structured.search import maximise_structured
from numeric.likelihood.dense import DenseLikelihood
from numeric.likelihood.stratified import StratifiedLikelihood
from numeric.likelihood.structured.likelihood import StructuredLikelihood
from numeric.model.options import Options
from numeric.optimise.newton import Search
from numeric.optimise.optimum import Optimum
from numeric.optimise.roots import newton_on_roots
from numeric.support.arrays import Floats


def _on_roots(search: Search, start: Floats) -> Optimum:
    if not isinstance(search.likelihood, DenseLikelihood) or not search.cone.bounded.all():
        raise VarcompError(
            "The solver 'newton' works on the square roots of the ratios to one residual variance, so it cannot take "
            "nonnegative=False, residual_by or a pedigree. Use 'fisher' or the default solver."
        )
    deviances = search.likelihood.evaluate(start, search.responses).deviance
    paths = [
        [(theta, deviance), *newton_on_roots(search.likelihood, theta, response, search.on_step)]
        for theta, deviance, response in zip(start, deviances, search.responses)
    ]
    # A root only approaches zero. The default search lands on it, and confirms the optimum.
    optimum = search.run(np.array([path[-1][0] for path in paths]))
    return replace(optimum, history=paths[0] + optimum.history[1:])


def maximise(responses: ScaledResponses, options: Options, holding: Holding, search: Search) -> Optimum:
    if isinstance(search.likelihood, StructuredLikelihood):
        return maximise_structured(search, search.likelihood, holding, responses.variance, options)
    prepared, variance = responses.prepared, responses.variance[search.responses]
    if isinstance(search.likelihood, StratifiedLikelihood):
        start = search.likelihood.start()
    else:
        start = moment_start(prepared.scales, prepared.gram, responses.sums)
    start = holding.place(start[search.responses], variance, options.start_values(prepared.scales.parameters))
    check_separable(responses, holding, search.likelihood, start[0])
    if options.solver == "newton":
        if holding.given.any():
            raise VarcompError("The solver 'newton' cannot hold variances. Use 'fisher' or the default solver.")
        optimum = _on_roots(search, start)
    else:
        optimum = holding.run(search, start, variance)
    is_alone = isinstance(search.likelihood, StratifiedLikelihood) and search.likelihood.has_one_peak()
    # With a start of the user's own, the history is to show where that one leads.
    if options.start or (is_alone and not holding.given.any()):
        return optimum

    def run(again: Search, starts: Floats) -> Optimum:
        own = responses.variance[again.responses]
        return holding.run(again, holding.place(starts, own, holding.values) if holding.partial.size else starts, own)

    return best_of_restarts(search, optimum, run)
