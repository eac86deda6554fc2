"""Every function of `pp` and `tl`, present or future, is held to the arguments that they share."""

import inspect
import re
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import countwise as cw
from countwise._slots.arguments import SLOTS_OF_ARGUMENT
from tests.storage import assert_same, dense_table, out_of_core, round_trip

FUNCTIONS = {name: getattr(space, name) for space in (cw.pp, cw.tl) for name in space.__all__}


def study():
    adata = cw.datasets.simulate_strains(12, 6, depth=40, error_rate=0.005, strain_fraction=0.5, substrain_fraction=0.2)
    adata.obs["batch"] = pd.Categorical(["a", "b"] * 6)
    adata.obsm["spatial"] = np.column_stack(np.divmod(np.arange(12.0), 4))
    return adata


NAMES = list(study().var_names)
#: What a call needs besides `adata`, and the arguments that name columns.
ARGUMENTS = {
    "dm_pca": {"n_comps": 2, "batch_key": "batch"},
    "dm_residuals": {"batch_key": "batch"},
    "dtm_residuals": {"tree": ["anchor"]},
    "highly_deviant_genes": {"n_top_genes": 5, "batch_key": "batch"},
    "spatial_residuals": {"n_comps": 2, "spatial_key": "spatial"},
    "clipper": {"groupby": "strain", "group": "A", "fdr": 0.3, "region_key": "anchor"},
    "cluster_test": {"groupby": "batch", "use_rep": "spatial", "sample_key": "strain"},
    "compare_nulls": {"n_splits": 1},
    "composition_test": {"design": "~ batch"},
    "counts_aggregation": {"min_counts": 10},
    "dm_deviance": {"groupby": "batch", "var_groupby": "anchor"},
    "dm_regression": {"design": "~ batch", "contrast": ("batch", "a", "b"), "table_key": "anchor"},
    "dm_test": {"groupby": "strain"},
    "embedding_aggregation": {"min_counts": 10},
    "exchangeability_test": {"within": "batch", "n_perms": 9},
    "global_test": {"design": "~ batch", "n_perms": 9},
    "set_test": {"sets": {"first": NAMES[:6], "last": NAMES[6:]}},
    "oasis_test": {"table_key": "anchor"},
    "screen_test": {"gene_key": "target", "key": "dm_test"},
}
#: They take their features from an earlier test.
AGGREGATIONS = ("counts_aggregation", "embedding_aggregation")
#: They read only an earlier result, and follow it to its features.
WITHOUT_COUNTS = ("screen_test",)
#: The others have a value for every feature, or test cell types.
WITHOUT_MASK = {
    *AGGREGATIONS,
    *WITHOUT_COUNTS,
    "composition_test",
    "dm_residuals",
    "dm_scores",
    "residuals",
    "set_test",
    "split_counts",
}
WITHOUT_MASK |= {"split_counts", "highly_deviant_genes", "dtm_residuals", "gdm_residuals", "spatial_residuals"}
OUTPUTS = {"out": False, "copy": False}
COUNTS = {"layer": None, "use": None, "n_jobs": None}
MASKS = {"mask": None, "mask_var": None}
SLOTS = ("layers", "obs", "var", "obsm", "varm", "uns")


def logged(adata):
    """Put values that are no counts in `X`, so that reading the wrong matrix is an error."""
    adata.X = adata.X.log1p()
    return adata


class Case:
    def __init__(self, name):
        self.name = name
        self.function = FUNCTIONS[name]
        self.arguments = ARGUMENTS.get(name, {})

    def ready(self, adata, **source):
        if self.name in AGGREGATIONS:
            cw.tl.oasis_test(adata, table_key="anchor", **source)
        if self.name == "screen_test":
            cw.tl.dm_test(adata, "strain", min_counts=1, **source)
        if self.name == "set_test":
            cw.tl.dm_regression(adata, "~ batch", **source)
        return adata

    def __call__(self, adata, **options):
        if self.name in WITHOUT_COUNTS:  # The source was given to the earlier call.
            options = {name: value for name, value in options.items() if name not in COUNTS}
        return self.function(adata, **self.arguments | options)

    def written(self, adata, **options):
        """Call in place, and return the new entries of each slot, less the arguments that were recorded."""
        before = {slot: set(getattr(adata, slot).keys()) for slot in SLOTS}
        assert self(adata, **options) is None
        new = {slot: {k: v for k, v in getattr(adata, slot).items() if k not in before[slot]} for slot in SLOTS}
        hidden = ("params", "var", "varm")
        new["uns"] = {key: {k: v for k, v in entry.items() if k not in hidden} for key, entry in new["uns"].items()}
        return new


def has_the_shared_signature(case, _):
    parameters = inspect.signature(case.function).parameters
    expected = OUTPUTS | ({} if case.name in WITHOUT_COUNTS else COUNTS) | ({} if case.name in WITHOUT_MASK else MASKS)
    assert {name: parameters[name].default for name in expected} == expected
    for name in (*expected, "key_added"):
        assert parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
        assert parameters[name].annotation != "Any"
        assert re.search(rf"^ *(\w+, )*{name}(, \w+)*$", case.function.__doc__, re.MULTILINE), f"{name} is undocumented"
    columns = {name for name in parameters if name.endswith(("_key", "groupby"))} - {"oasis_key"}
    assert columns <= set(SLOTS_OF_ARGUMENT)


def finds_the_counts_in_a_layer_or_in_raw(case, _):
    expected = case.written(case.ready(study()))
    for source in ({"layer": "counts"}, {"use": "layers.counts"}, {"use": "raw"}):
        adata = study()
        adata.raw = adata.copy()
        adata.layers["counts"] = adata.X.copy()
        assert_same(case.written(case.ready(logged(adata), **source), **source), expected)


def uses_every_gene_of_raw_and_lines_up_with_adata(case, folder):
    kept = [7, 0, 3, 4]
    whole = case.ready(study())
    expected = case.written(whole)
    adata = study()
    adata.raw = adata.copy()
    adata = case.ready(logged(adata)[:, kept].copy(), use="raw")
    found = case.written(adata, use="raw")
    for slot in ("obs", "obsm", "uns"):
        assert_same(found[slot], expected[slot])
    for slot in ("layers", "var", "varm"):
        assert_same(found[slot], {key: getattr(whole[:, kept], slot)[key] for key in expected[slot]})
    assert_same(round_trip(adata, folder, "h5ad"), adata)


def finds_the_counts_in_obsm(case, folder):
    adata = logged(study())[:, :3].copy()
    adata.obsm["counts"] = dense_table(study())
    if case.name in (*AGGREGATIONS, *WITHOUT_COUNTS) or "anchor" in str(case.arguments):
        with pytest.raises(KeyError, match=r"does not describe the columns|'anchor'"):
            case(case.ready(adata, use="obsm.counts"), use="obsm.counts")
        return
    expected = case.written(case.ready(study()))
    found = case.written(case.ready(adata, use="obsm.counts"), use="obsm.counts")
    assert_same(found.pop("obsm"), expected["layers"] | expected["obsm"])
    assert_same(found, {"layers": {}, "var": {}, "varm": {}, "obs": expected["obs"], "uns": expected["uns"]})
    assert_same(round_trip(adata, folder, "h5ad"), adata)


def returns_or_places_its_result(case, _):
    adata = case.ready(study())
    before = adata.copy()
    returned = case(adata, out=True)
    copied = case(adata, copy=True)
    assert_same(adata, before)
    case(adata)
    assert_same(copied, adata)

    with pytest.raises(ValueError, match="out must be") as refusal:
        case(adata, out="obsp.mine")
    slot = re.search(r"'(\w+)\.<name>'", str(refusal.value))[1]
    placed = case.written(before, out=f"{slot}.mine")
    assert list(placed["uns"]) == ["mine"]
    if isinstance(returned, pd.DataFrame) and "results" in placed["uns"]["mine"]:
        assert_same(returned, placed["uns"]["mine"]["results"])
    else:
        first = returned[0] if isinstance(returned, tuple) else returned
        assert_same(first.iloc[:, 0] if slot == "var" else first, placed[slot]["mine"])


def takes_either_mask(case, _):
    if case.name in WITHOUT_MASK:
        assert not set(MASKS) & set(inspect.signature(case.function).parameters)
        return
    adata = study()
    adata.var["chosen"] = chosen = np.arange(adata.n_vars) > 1
    expected = case.written(adata.copy(), mask_var="chosen")
    for mask in ("chosen", "var.chosen", chosen):
        assert_same(case.written(adata.copy(), mask=mask), expected)
    with pytest.raises(ValueError, match="mask or mask_var"):
        case(adata, mask=chosen, mask_var=chosen)


def takes_every_spelling_of_a_column(case, _):
    def respelled(spell):
        def one(slot, value):
            if isinstance(value, str):
                return spell(slot, value)
            return type(value)([spell(slot, value[0]), *value[1:]])

        named = set(case.arguments) & set(SLOTS_OF_ARGUMENT)
        return {name: one(SLOTS_OF_ARGUMENT[name][0], case.arguments[name]) for name in named}

    adata = case.ready(study())
    expected = case(adata, copy=True)
    assert_same(case(adata, copy=True, use="X", **respelled("{}.{}".format)), expected)
    if find_spec("anndata.acc"):
        accessors = import_module("anndata.acc").A
        options = respelled(lambda slot, name: getattr(accessors, slot)[name])
        assert_same(case(adata, copy=True, use=accessors.X, **options), expected)


def refuses_before_it_computes(case, folder):
    # Had they been read, these values would have raised another error.
    adata = logged(case.ready(study()))
    adata.X.data[0] = np.nan
    with pytest.raises(ValueError, match="copy or a view of a backed AnnData"):
        case(out_of_core(adata, "backed_csr", folder), copy=True)
    with pytest.raises(ValueError, match="leave out copy=True"):
        case(adata, out=True, copy=True)
    with pytest.raises(ValueError, match="key_added must be"):
        case(adata, key_added="a/b")
    with pytest.raises(TypeError, match="needs an AnnData"):
        case(adata.X)
    if case.name not in WITHOUT_COUNTS:
        with pytest.raises(ValueError, match="layer or use"):
            case(adata, layer="counts", use="X")


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    "promise",
    [
        has_the_shared_signature,
        finds_the_counts_in_a_layer_or_in_raw,
        uses_every_gene_of_raw_and_lines_up_with_adata,
        finds_the_counts_in_obsm,
        returns_or_places_its_result,
        takes_either_mask,
        takes_every_spelling_of_a_column,
        refuses_before_it_computes,
    ],
)
def test_every_function_keeps_the_shared_promises(name, promise, tmp_path):
    promise(Case(name), tmp_path)
