"""No call removes or replaces a column that it did not write."""

from contextlib import suppress

import anndata as ad
import pytest

import countwise as cw
from tests.storage import assert_same, round_trip
from tests.studies import cells

CALLS = {
    "dm_test": lambda adata, **named: cw.tl.dm_test(adata, "arm", within="type", **named),
    "dm_deviance": cw.tl.dm_deviance,
    "dm_evalues": cw.tl.dm_evalues,
    "oasis_test": cw.tl.oasis_test,
    "dm_residuals": cw.pp.dm_residuals,
    "highly_deviant_genes": lambda adata, **named: cw.pp.highly_deviant_genes(adata, n_top_genes=5, **named),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_column_of_the_users_survives_under_any_name_that_a_call_writes(call):
    tried = cells()
    call(tried, key_added="age")
    written = [(slot, name) for slot in ("obs", "var") for name in getattr(tried, slot) if name.startswith("age")]
    assert written
    for slot, name in written:
        adata = cells()
        getattr(adata, slot)[name] = "mine"
        with suppress(ValueError):
            call(adata, key_added="age")
            call(adata, key_added="age")
        assert (getattr(adata, slot)[name] == "mine").all()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_replaces_its_own_columns_after_saving_and_after_concat(call, tmp_path):
    adata = cells()
    call(adata, key_added="age")
    call(adata)
    columns = list(adata.obs), list(adata.var)
    adata = round_trip(adata, tmp_path, "h5ad")
    call(adata, key_added="age")
    assert (list(adata.obs), list(adata.var)) == columns
    joined = ad.concat([adata[:50], adata[50:]], merge="same")
    call(joined)
    assert joined.uns


def test_a_refusal_names_the_column_and_changes_nothing():
    adata = cells()
    before = adata.copy()
    with pytest.raises(ValueError, match=r"replace adata.obs\['donor'\].*another name"):
        cw.tl.dm_deviance(adata, key_added="donor")
    assert_same(adata, before)


def test_only_what_an_earlier_call_wrote_is_removed():
    adata = cells()
    adata.obs["age_groups"] = adata.var["age_f"] = "mine"
    for within in (None, "type", None):
        cw.tl.dm_test(adata, "arm", within=within, key_added="age")
        assert ("age_groups_" in adata.obs) == (within is not None)
    cw.tl.oasis_test(adata, within="type", key_added="age")
    assert set(adata.obs["age_groups"]) == set(adata.var["age_f"]) == {"mine"}
