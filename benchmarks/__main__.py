import sys

from benchmarks import inference, layers, multiscale, synthesis
from benchmarks.harness import NoDataError

BENCHMARKS = {
    run.__name__: run for module in (synthesis, inference, layers, multiscale) for run in module.BENCHMARKS
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"## {name}\n\n{BENCHMARKS[name].__doc__}\n", flush=True)
    try:
        BENCHMARKS[name]()
    except NoDataError as variable:
        print(f"Skipped: {variable} is not set.\n")
