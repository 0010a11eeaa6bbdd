"""How varcomp's time and memory grow with the data. Exits with 1 if a fit fails or does not converge."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import varcomp as vc
from benchmarks import report, simulate
from benchmarks.measure import Measurement, in_python, measure
from benchmarks.report import NOTHING
from benchmarks.tools import varcomp_job, warm_up_varcomp, workload_job
from benchmarks.worker import Job
from benchmarks.workloads import DATA, WORKLOADS, prepare, save

_NESTED, _FACTORIAL = WORKLOADS["nested1m"].formula, WORKLOADS["balanced200k"].formula
_CHUNK_ROWS = 200_000


def _rng() -> np.random.Generator:
    return np.random.default_rng(1)


def nested(rows: int) -> Job:
    return varcomp_job(_NESTED, simulate.as_text(simulate.nested(_rng(), rows)))


def ordered(rows: int) -> Job:
    """The nested data, with the rows of each group together, as most files have them."""
    return varcomp_job(_NESTED, simulate.as_text(simulate.nested(_rng(), rows).sort_values("b", ignore_index=True)))


def balanced(rows: int) -> Job:
    return varcomp_job(_FACTORIAL, simulate.as_text(simulate.factorial(_rng(), rows)))


def varieties(count: int) -> Job:
    frame = simulate.as_text(simulate.variety_trial(_rng(), count, sites=25))
    return varcomp_job("y ~ variety + (1|site) + (1|block)", frame)


def animal(animals: int) -> Job:
    herd = simulate.as_text(simulate.herd(_rng(), animals, sires=300))

    def fit_job() -> Job:
        return varcomp_job("y ~ sex + (1|animal)", herd, covariances={"animal": vc.pedigree(herd)})

    return Job(lambda: fit_job().run(), fit_job().describe)  # the pedigree is built on the clock


def chunked(rows: int) -> Job:
    return varcomp_job(_NESTED, str(_file(rows)), chunk_rows=_CHUNK_ROWS)


def _file(rows: int) -> Path:
    """The levels are as many in every file: memory must grow with them, but not with the rows."""
    path = DATA / f"chunked{rows}.csv"
    if not path.exists():
        save(simulate.nested(_rng(), rows, groups=10_000), path)
    return path


@dataclass(frozen=True)
class Case:
    make_job: Callable[[int], Job]
    size: int
    prepare: Callable[[int], object] | None = None  # done outside the measured process


CASES = {
    **{f"{job.__name__}-1e{power}": Case(job, 10**power) for job in (nested, ordered, balanced) for power in (5, 6, 7)},
    "nested-3e6": Case(nested, 3 * 10**6),
    "nested-3e7": Case(nested, 3 * 10**7),
    "varieties-2000": Case(varieties, 2000),
    "animal-20000": Case(animal, 20_000),
    **{f"chunked-{millions}e6": Case(chunked, millions * 10**6, _file) for millions in (1, 3, 10)},
}
SUMMARIES = {f"summary-{name}": WORKLOADS[name] for name in ("InstEval", "nested1m")}


def case_job(name: str) -> Job:
    warm_up_varcomp()
    return CASES[name].make_job(CASES[name].size)


def summary_job(workload: str) -> Job:
    def time_summary(result: Any) -> dict[str, Any]:
        start = time.perf_counter()
        str(result[0].summary())  # of a new fit each time, since a fit keeps the inference it has done
        return {"summary": time.perf_counter() - start, **fit.describe(result)}

    str(warm_up_varcomp().summary())
    fit = workload_job("varcomp", workload, "reml")
    return Job(fit.run, time_summary)


def _measured(name: str, timeout: float) -> Measurement | None:
    if name in SUMMARIES:
        workload = SUMMARIES[name]
        return measure(in_python(summary_job, workload.name), timeout, name) if prepare(workload) else None
    if before := CASES[name].prepare:
        before(CASES[name].size)
    return measure(in_python(case_job, name), timeout, name)


def _fit_cells(result: Measurement) -> list[str]:
    memory = [report.megabytes(result.loaded_bytes), report.megabytes(result.peak_bytes)]
    if not result.replies:
        return [NOTHING, report.time_of(result), NOTHING, *memory, NOTHING]
    rate = report.duration(1e6 * result.median("seconds") / result.last("rows"))
    steps = f"{result.last('iterations')}{'' if result.last('converged') else ', not converged'}"
    return [f"{result.last('rows'):,}", report.time_of(result), rate, *memory, steps]


def _summary_cells(result: Measurement) -> list[str]:
    if not result.replies:
        return [NOTHING, report.time_of(result), NOTHING, report.megabytes(result.peak_bytes)]
    summary = result.median("summary")
    ratio = report.times(summary / result.median("seconds"))
    return [report.time_of(result), report.duration(summary), ratio, report.megabytes(result.peak_bytes)]


def main() -> int:
    every = [*CASES, *SUMMARIES]
    families = dict.fromkeys(name.partition("-")[0] for name in every)
    options = report.command_line(__doc__, [*families, *every]).parse_args()
    chosen = [name for name in every if not options.names or {name, name.partition("-")[0]} & set(options.names)]
    results = {name: result for name in chosen if (result := _measured(name, options.timeout))}
    report.print_table(
        f"Fits by REML, factors as text. A chunked fit reads a CSV file, {_CHUNK_ROWS:,} rows at a time.",
        ["Case", "Rows", "Time", "A million rows", "Memory before", "Peak memory", "Iterations"],
        [[name, *_fit_cells(result)] for name, result in results.items() if name in CASES],
    )
    report.print_table(
        "The summary as text, beside its fit.",
        ["Case", "Fit", "Summary", "Ratio", "Peak memory"],
        [[name, *_summary_cells(result)] for name, result in results.items() if name in SUMMARIES],
    )
    skipped = [f"{name} was skipped: its data come from R's lme4." for name in chosen if name not in results]
    report.print_notes([*skipped, *(f"{name} failed: {r.failure}" for name, r in results.items() if r.failure)])
    return int(not all(result.last("converged") for result in results.values()))


if __name__ == "__main__":
    sys.exit(main())
