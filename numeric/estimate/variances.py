"""From the verdict on a design to its estimates: a formula where there is one, and iteration where there is none.

Take y_ijk = mu + a_i + b_j + ab_ij + e_ijk on balanced data, with a, b and ab random: p₁ + 1 = 4 components.

    method   strata that the likelihood sums over    so
    REML     a, b, ab, Residual: 4                   each eigenvalue is its mean square: solve for the components
    ML       those and the mean's: N(W) = 5          five eigenvalues for four components, so iterate

A formula may give a negative variance. Setting it to zero would leave the others wrong, so that case iterates too.
Unbalanced data have no strata, and always iterate.
"""

from collections.abc import Callable

from numeric.estimate.faults import check_separable, faults_before_fitting, faults_of_search
from numeric.estimate.holding import Holding
from numeric.estimate.likelihood_form import likelihood_of
from numeric.estimate.moments.estimators import moment_estimates
from numeric.estimate.prepared_model import ScaledResponses
from numeric.estimate.record import VarianceEstimates
from numeric.estimate.solvers import maximise
from numeric.likelihood.points import Likelihood
from numeric.likelihood.stratified import StratifiedLikelihood
from numeric.model.options import Options
from numeric.optimise.newton import Search
from numeric.support.arrays import Floats


def estimate(
    responses: ScaledResponses, options: Options, on_step: Callable[[], None] = lambda: None
) -> VarianceEstimates:
    """A fault of the model raises. A fault of one response is recorded, and the others go on."""
    options.check_structures(responses.prepared.scales.parameters)
    holding = Holding.of(responses.prepared.scales, options)
    estimates = VarianceEstimates.blank(responses, faults_before_fitting(responses, holding))
    likelihood = likelihood_of(responses, options)

    if holding.given.all():
        estimates.take_held(holding.as_theta(responses.variance), likelihood)
        return estimates

    explicit = _explicit(responses, options, holding, likelihood)
    if not options.is_likelihood:
        check_separable(responses, holding, likelihood)
        solved = moment_estimates(responses, options.method, likelihood) if explicit is None else explicit
        estimates.take_moments(solved, holding.cone, likelihood)
        return estimates

    if explicit is not None:
        estimates.take_if_valid(explicit, holding.cone, likelihood)
    if estimates.unsolved.size:  # N(W) > p₁ + 1, or no balance, or the formula left the parameter space
        search = Search(
            likelihood, holding.cone, estimates.unsolved, fisher=options.solver == "fisher", on_step=on_step
        )
        optimum = maximise(responses, options, holding, search)
        estimates.take_optimum(optimum, search.responses)
        estimates.faults.update(faults_of_search(responses, options, optimum, search))
    return estimates


def _explicit(responses: ScaledResponses, options: Options, holding: Holding, likelihood: Likelihood) -> Floats | None:
    """The verdict: (m, K) estimates of either sign if a formula gives them. Moment estimators then agree with it."""
    count = likelihood.parameters.count
    if holding.given.any() or options.solver != "auto" or (options.method == "thompson" and count != 2):
        return None
    if isinstance(likelihood, StratifiedLikelihood) and not likelihood.strata.excess(options.reml):
        return likelihood.explicit()  # as many strata as components: Szatrowski and Miller's Theorem 3
    if count == 1 and likelihood.parameters.is_simple:  # no random term: least squares
        _, residual_squares = responses.prepared.absorbed.responses(responses.sums)
        return residual_squares[:, None] / likelihood.df
    return None
