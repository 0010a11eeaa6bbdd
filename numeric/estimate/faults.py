"""Why a model, or one response, has no estimates. A response's fault is worded to follow its name."""

import numpy as np

from numeric.estimate.holding import Holding
from numeric.estimate.identifiability import check_identifiable, check_information, is_informed_at
from numeric.estimate.likelihood_form import likelihood_of
from numeric.estimate.prepared_model import ScaledResponses
from numeric.estimate.structured.identifiability import check_structures
from numeric.likelihood.points import Likelihood
from numeric.model.options import Options
from numeric.optimise.newton import Search
from numeric.optimise.optimum import Optimum
from numeric.support.arrays import Floats

NO_RESIDUAL = (
    "has no residual variation: the model's effects fit it exactly, or to within rounding error. "
    "If replicates are copies of one another, keep one of each and leave out the finest term."
)
_UNBOUNDED = (
    "has no ML estimates: the likelihood has no maximum, and grows without limit as {} goes to zero. That happens "
    "when the fixed effects fit all that the random terms cannot, as with a centred kinship matrix. Use REML."
)
_BAD_START = "cannot be fitted from this start: V, the covariance matrix of the data, is singular or indefinite there."


def faults_before_fitting(responses: ScaledResponses, holding: Holding) -> dict[int, str]:
    """Raises if the model's variances cannot be told apart."""
    prepared, free = responses.prepared, ~holding.given
    faults = dict(responses.faults)
    if prepared.scales.parameters.is_structured:
        check_structures(prepared, free)
    elif not prepared.is_balanced:
        check_identifiable(prepared.scales, prepared.gram, free, [term.is_plain for term in prepared.model.terms])
    elif free[-1]:
        for index in np.flatnonzero(responses.squares[:, -1] <= responses.floor + 1e-28 * prepared.scales.n):
            faults.setdefault(int(index), NO_RESIDUAL)
    return faults


def check_separable(
    responses: ScaledResponses, holding: Holding, likelihood: Likelihood, start: Floats | None = None
) -> None:
    """Raises if pedigrees or residual groups leave variances that cannot be told apart.

    That takes a factorisation. At the `start` of a search, it is one that the search needs anyway.
    """
    parameters, free = likelihood.parameters, ~holding.given
    if parameters.is_simple or responses.prepared.is_balanced:
        return
    if start is None or not is_informed_at(start, likelihood, free):
        check_information(likelihood_of(responses, Options()), free)


def _no_residual(responses: ScaledResponses, options: Options, theta: Floats, response: int) -> str:
    """For a search that took a residual variance to zero."""
    parameters = responses.prepared.scales.parameters
    least = parameters.residuals.start + int(theta[parameters.residuals].argmin())
    name = parameters.names[least] if len(parameters.residual_names) > 1 else "the residual variance"
    if not options.reml:
        nearby = theta.copy()
        nearby[parameters.residuals] = theta[parameters.residuals].clip(1e-8)
        traces = likelihood_of(responses, Options()).evaluate(nearby[None], np.array([response])).traces[0]
        if nearby[least] * traces[least] < 0.5:  # the residual df that REML has there
            return _UNBOUNDED.format(name)
    return f"{NO_RESIDUAL} It is {name} that goes to zero." if len(parameters.residual_names) > 1 else NO_RESIDUAL


def faults_of_search(responses: ScaledResponses, options: Options, optimum: Optimum, search: Search) -> dict[int, str]:
    """The responses for which the end of a search is no answer."""
    is_tiny = optimum.theta[:, search.cone.parameters.residuals].min(axis=1, initial=np.inf) < 1e-6
    is_lost = search.likelihood.rounding(optimum.theta) > np.where(optimum.converged, 1e-2, 1e-7)
    faults = {}
    for row in np.flatnonzero(is_tiny & is_lost):
        response = int(search.responses[row])
        faults[response] = _no_residual(responses, options, optimum.theta[row], response)
    for row in np.flatnonzero(~np.isfinite(optimum.deviance)):
        faults[int(search.responses[row])] = _BAD_START
    return faults
