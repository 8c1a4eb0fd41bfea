"""Print the table of docs/performance.md. `make bench ONLY="csv ndjson"` runs some of it."""

import os
import platform
import sys
import tempfile
from pathlib import Path

from benchmarks import scale, scoring, syncing

BENCHMARKS = {
    each.__name__: each
    for each in (
        scoring.ndjson,
        scoring.fhir,
        scoring.csv,
        scale.million_score,
        scale.million_sync,
        syncing.first_sync,
        syncing.one_edit,
        scoring.start_up,
        scoring.phq9,
        scale.analysis,
        syncing.trigger,
    )
}

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"There is no benchmark {', '.join(unknown)}. There are: {', '.join(BENCHMARKS)}.")
print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}, {os.cpu_count()} cores\n")
print("| Work | Target | Measured | |\n|---|---|---|---|")
with tempfile.TemporaryDirectory() as folder:
    for name in sys.argv[1:] or BENCHMARKS:
        for row in BENCHMARKS[name](Path(folder)):
            print(row, flush=True)
