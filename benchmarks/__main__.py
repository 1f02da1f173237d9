"""`python -m benchmarks [NAME...]` prints the rows of the table in docs/performance.md."""

import sys

from benchmarks import answers, chains, crowds, engine, models, profile, service, stopping

known = {
    benchmark.__name__: benchmark
    for benchmark in (
        *answers.BENCHMARKS,
        *engine.BENCHMARKS,
        *models.BENCHMARKS,
        *stopping.BENCHMARKS,
        *chains.BENCHMARKS,
        *service.BENCHMARKS,
        *crowds.BENCHMARKS,
        profile.profile,
    )
}
if unknown := set(sys.argv[1:]) - known.keys():
    sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(known)}")
print("| Work | Measured | Goal | Met |\n|---|---|---|---|", flush=True)
for name in sys.argv[1:] or known:
    known[name]()
