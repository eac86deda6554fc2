"""What a new installation waits for: the first call of each main function, with nothing compiled."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator

from ..harness import Table, Verdict, in_new_process, last_release

CALLS = {
    "pp.dm_residuals": "cells",
    "pp.dm_pca": "cells",
    "tl.dm_test": "cells, 'cell_type'",
    "tl.oasis_test": "strains, table_key='anchor'",
    "tl.dm_regression": "study, '~ donor + condition', sample_key='donor', within='cell_type'",
}
_TIMED = """
import json, logging, time, numba, countwise as cw
logging.disable()
cells, strains, study = cw.datasets.pbmc(), cw.datasets.simulate_strains(), cw.datasets.simulate_study()
seconds = []
for call in {calls!r}:
    start = time.process_time()
    eval(call)
    seconds.append(time.process_time() - start)
print(json.dumps([*seconds, sum(seconds)]))
"""


def first_calls(cache: str, **environment: str) -> list[float]:
    code = _TIMED.format(calls=[f"cw.{name}({arguments})" for name, arguments in CALLS.items()])
    return json.loads(in_new_process(code, NUMBA_CACHE_DIR=cache, **environment))


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as cache:
        compiling, loading = first_calls(cache), first_calls(cache)
    with tempfile.TemporaryDirectory() as cache, last_release() as source:
        ratio = compiling[-1] / first_calls(cache, PYTHONPATH=source)[-1]
    rows = [
        {"call": name, "with nothing compiled (s)": first, "from the cache (s)": later}
        for name, first, later in zip([*(f"`{name}`" for name in CALLS), "all five"], compiling, loading, strict=True)
    ]
    rows[-1]["target"] = Verdict(ratio <= 2 / 3, f"{ratio:.2f} of 0.2.0's, at most two thirds")
    yield Table("First calls", "CPU time of one run in a new process, in this order, on the README's data.", rows)
