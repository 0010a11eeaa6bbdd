"""Confidence limits for sums of variance components and for shares of them, made to agree with one another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from numeric.estimate.fitted_model import FittedModel
from numeric.inference.intervals.sums import at_least_its_parts
from numeric.inference.pivots import mean_squares, mls_interval
from numeric.inference.quantity import Quantity
from numeric.support.arrays import Floats
from varcomp.fits.uncertainty import Uncertainty
from varcomp.wording import listing

NORMALITY = "All intervals assume normally distributed effects and errors."
_WIDEST_LOG_RATIO = 36.0  # beyond it a share rounds to 0 or 1


@dataclass(frozen=True)
class Limits:
    lower: float = np.nan
    upper: float = np.nan
    method: str = ""

    def at_least(self, other: "Limits") -> "Limits":
        """For a quantity that is never smaller than the one that `other` is for."""
        lower = other.lower if other.lower > self.lower else self.lower
        return replace(self, lower=lower, upper=other.upper if other.upper > self.upper else self.upper)

    def at_most(self, other: "Limits") -> "Limits":
        """For one that is never larger."""
        lower = other.lower if other.lower < self.lower else self.lower
        return replace(self, lower=lower, upper=other.upper if other.upper < self.upper else self.upper)

    def around(self, estimate: float) -> "Limits":
        lower, upper = np.minimum(self.lower, estimate), np.maximum(self.upper, estimate)
        return replace(self, lower=float(lower), upper=float(upper))


def _weighted_sum(weights: Floats, values: np.ndarray) -> np.ndarray:
    return values @ weights


def _share(own: Floats, rest: Floats, values: np.ndarray) -> np.ndarray:
    return (values @ own) / (values @ (own + rest))


def sums_table(
    uncertainty: Uncertainty, fitted: FittedModel, variances: Floats, sums: Mapping[str, Floats]
) -> tuple[pd.DataFrame, list[str]]:
    """variance, df, lower, upper and interval for each weighted sum of `variances`, and notes on limits that moved."""
    table = uncertainty.table(fitted, {name: partial(_weighted_sum, weights) for name, weights in sums.items()})
    # Its other notes are on standard errors, which no study shows.
    notes = [note for note in table.attrs.pop("notes") if "limit" in note or "interval" in note]
    table = table[["df", "lower", "upper", "interval"]].copy()
    table.insert(0, "variance", [float(variances @ weights) for weights in sums.values()])
    notes += _reach_estimates(table)
    for end in ("lower", "upper"):
        notes += _raise_to_parts(table, sums, end)
    return table, notes


def _reach_estimates(table: pd.DataFrame) -> list[str]:
    """The estimates may be by the ANOVA method, while the limits are from the fit by REML."""
    outside = table.index[(table["lower"] > table["variance"]) | (table["upper"] < table["variance"])]
    table["lower"] = np.minimum(table["lower"], table["variance"])
    table["upper"] = np.maximum(table["upper"], table["variance"])
    return [f"The interval of {listing(outside)} was widened to reach the estimate."] if len(outside) else []


def _raise_to_parts(table: pd.DataFrame, sums: Mapping[str, Floats], end: str) -> list[str]:
    found, notes = table[end].dropna().to_dict(), []
    for name, limit in found.items():
        parts = {part: own for part, own in found.items() if (sums[part] <= sums[name]).all()}
        table.loc[name, end], highest = at_least_its_parts(limit, parts)
        if highest:
            notes.append(f"The {end} limit of {name} was raised to that of {highest}, which is part of it.")
    return notes


def blank_notes(limits: Mapping[str, Limits]) -> list[str]:
    """Why a share lacks a limit."""
    blank = [name for name, own in limits.items() if np.isnan([own.lower, own.upper]).any()]
    return [f"A limit of {listing(blank)} is blank, because the search for it did not converge."] if blank else []


def _mls_share(fitted: FittedModel, own: Floats, rest: Floats, level: float, end: int) -> float:
    """λ / (1 + λ), for the λ at which this end of the modified large-sample interval of own − λ · rest is zero."""
    from scipy.optimize import brentq

    def limit(log_ratio: float) -> float:
        excess = partial(_weighted_sum, own - np.exp(log_ratio) * rest)
        ends = mls_interval(fitted, Quantity(excess, fitted.to_user), level)
        assert ends is not None
        return ends[end] / (1 + np.exp(log_ratio))

    if limit(-_WIDEST_LOG_RATIO) <= 0:
        return 0.0
    if limit(_WIDEST_LOG_RATIO) >= 0:
        return 1.0
    return float(1 / (1 + np.exp(-brentq(limit, -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO, xtol=1e-10))))


def _assessed(uncertainty: Uncertainty, fitted: FittedModel, own: Floats, rest: Floats) -> Limits:
    row = uncertainty.table(fitted, {"share": partial(_share, own, rest)}).iloc[0]
    return Limits(float(np.clip(row["lower"], 0, 1)), float(np.clip(row["upper"], 0, 1)), row["interval"])


def share_limits(fitted: FittedModel, own: Floats, rest: Floats, level: float) -> Limits:
    """Of own / (own + rest), for two weighted sums of different components in a fit by REML.

    On balanced data, modified large-sample limits come before the profile's, which are too close with few levels.
    """
    if mean_squares(fitted) is not None:
        found = _assessed(Uncertainty(level, "exact", may_stand_in=False), fitted, own, rest)
        if not found.method:
            lower, upper = (_mls_share(fitted, own, rest, level, end) for end in (0, 1))
            found = Limits(lower, upper, "mls")
        if found.lower < found.upper:
            return found
    return _assessed(Uncertainty(level, "auto"), fitted, own, rest)
