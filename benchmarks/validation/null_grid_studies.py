"""The null grid for the tests of sets and of the whole table, and for `dm_test` within batches."""

from __future__ import annotations

from collections.abc import Iterator

from ..harness import Table
from .null_grid import OF_STUDIES, by_factor, by_test, cells_beyond_error, run_grid


def tables() -> Iterator[Table]:
    results = run_grid(OF_STUDIES)
    method = (
        "The cells and labellings are those above. `global_test` is one test at 5%, by 199 relabellings, in every "
        "design at depth ratios of 1 and 30. The others run where the regression's variants do. The sets are runs of "
        "3, 10 and 50 features, each half and all; and the 50 `hallmark` sets, on their genes and 2,000 others. For "
        "`batch_key`, 90% of one group and half of the other are in a batch with a fifth of the features a quarter as "
        "high, and each donor has its own batches. A labelling is refused if too few counts are left to test."
    )
    yield by_test("Sets, the whole table and batches", method, results)
    yield by_factor("Sets and batches by kind of count and design", results)
    yield from cells_beyond_error(results)
