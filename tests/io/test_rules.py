"""Each of the readers' guesses is a named rule, with a table that is read rightly with it and not without."""

import numpy as np
import pandas as pd
import pytest

import countwise as cw
from countwise.io._layout import columns, counts, header, orientation, roles
from tests.io.files import warnings_in, write

ENSG = "ENSG00000000003", "ENSG00000000005"


def sheet(*names, **more):
    return {"metadata": pd.DataFrame({"arm": "x", **more}, index=names)}


def realistic(extra, headings=("S1", "S2", "S3", "S4")):
    """Sixty genes whose abundance the samples share, and further columns made from a generator and that abundance."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(3, 2, 60)
    frame = pd.DataFrame({name: rng.poisson(means) for name in headings}, index=[f"g{k}" for k in range(60)])
    return frame.assign(**{name: make(rng, means) for name, make in extra.items()}).rename_axis("gene").to_csv()


def lengths(rng, _):
    return rng.integers(200, 9000, 60)


def sample(rng, means):
    return rng.poisson(means)


def other_community(rng, _):
    return rng.poisson(50, 60) * (rng.random(60) < 0.2)


CELLS = [f"AAACCTGAGAAACC{end}" for end in ("AA", "AC", "AG", "AT", "CA")]
FOUR = ["S1", "S2", "S3", "S4"]
#: For each rule: a table, options, the samples, the first feature, and the words of the warning if there is to be one.
EXAMPLES = {
    (header, "RULES"): {
        "_headed_like_names": ("Counts,of,March\ngene,a,b\ng1,1,2\n", {}, ["a", "b"], "g1"),
        "_numbers_as_names": ("gene,1,2\ng1,5,6\n", {}, ["1", "2"], "g1"),
        "_last_row_of_words": ("Title\nthings,a,b\ng1,1,2\ng2,3,4\n", {}, ["a", "b"], "g1"),
        "_bare_line_above": ("#things,a,b\ng1,1,2\ng2,3,4\n", {}, ["a", "b"], "g1"),
    },
    (columns, "NAMING_RULES"): {
        "_names_further_right": ("chr,peak_id,a,b\nchr1,p1,1,2\nchr1,p2,3,4\n", {}, ["a", "b"], "p1"),
        "_words_first": ("things,a,b\ng1,1,2\ng2,3,4\n", {}, ["a", "b"], "g1"),
        "_after_row_numbers": (",gene,a,b\n1,g1,1,2\n2,g2,3,4\n", {}, ["a", "b"], "g1"),
        "_numbers_headed_as_names": ("probeset_id,a,b\n7157,1,2\n672,3,4\n", {}, ["a", "b"], "7157"),
        "_numbers_unlike_counts": ("things,a,b\n007,1,2\n003,3,4\n", {}, ["a", "b"], "007"),
        "_names_last": ("a,b,gene\n5,6,g1\n3,8,g2\n", {}, ["a", "b"], "g1"),
    },
    (columns, "ROLE_RULES"): {
        "_named_by_the_user": ("gene,a,b,c\ng1,1,2,3\n", {"annotations": "b"}, ["a", "c"], "g1"),
        "_sample_of_the_sheet": ("gene,a,Length\ng1,1,2\n", sheet("a", "Length"), ["a", "Length"], "g1"),
        "_column_of_the_sheet": ("id,Elev,Ga,Gb\nx,900,1,2\n", sheet("x", Elev=900), ["x"], "Ga", "'Elev'"),
        "_usual_heading": ("gene,a,Length,b\ng1,1,900,2\n", {}, ["a", "b"], "g1"),
        "_gc_content": ("gene,a,GC,b\ng1,1,41,2\n", {}, ["a", "b"], "g1", "'GC' for annotations"),
        "_position": ("gene,start,stop,a,b\ng1,10,90,1,2\n", {}, ["a", "b"], "g1", "'stop' for annotations"),
        "_words": ("gene,note,a,b\ng1,fine,1,2\n", {}, ["a", "b"], "g1"),
        "_missing_names": ("gene,hgnc,a,b\ng1,NA,1,2\n", {}, ["a", "b"], "g1"),
        "_blank": ("gene,a,,b\ng1,1,,2\n", {}, ["a", "b"], "g1"),
    },
    (orientation, "RULES"): {
        "_said_by_the_user": ("gene,a,b\nx,1,2\n", {"samples": "rows"}, ["x"], "a"),
        "_no_header": ("AAAC-1\t5\nAAAG-1\t2\n", {}, ["counts"], "AAAC-1"),
        "_named_by_the_sample_sheet": ("gene,a,b\nx,1,2\n", sheet("x"), ["x"], "a"),
        "_named_by_the_taxonomy": (",a,b\nx,1,2\n", {"taxonomy": pd.DataFrame({"genus": "G"}, ["a", "b"])}, ["x"], "a"),
        "_telling_names": ("gene,{},{}\nx,1,2\n".format(*ENSG), {}, ["x"], ENSG[0]),
        "_feature_corner": ("sgRNA,a,b\ns_1,1,2\ns_2,3,4\n", {}, ["a", "b"], "s_1"),
        "_named_most_by_the_sample_sheet": ("id,a,b\na,1,2\nx,3,4\n", sheet("a", "x"), ["a", "x"], "a"),
        "_likely_names": (",RPL3,RPS4,ZNF12\nx,1,2,3\n", {}, ["x"], "RPL3", "gene symbols"),
        "_sample_corner": ("Cell_Index,a,b\n17,1,2\n9,3,4\n", {}, ["17", "9"], "a"),
    },
    (roles, "RULES"): {
        "_not_a_taxon": (
            "index,Elev,k__B;p__A,k__B;p__C\nx,900,1,2\n",
            {},
            ["x"],
            "k__B;p__A",
            "'Elev' for annotations",
        ),
        "_named_as_a_quantity": ("gene,n_exons,S1,S2\ng1,3,1,2\n", {}, ["S1", "S2"], "g1", "'n_exons' for annotations"),
        "_named_as_a_control": (realistic({"Blank": lengths}), {}, [*FOUR, "Blank"], "g0"),
        "_not_whole": ("gene,S1,S2,odds\ng1,1,2,0.5\n", {}, ["S1", "S2"], "g1", "'odds' for annotations"),
        "_row_numbers": (
            "gene,place,S1,S2\n" + "".join(f"g{k},{k},1,2\n" for k in range(9)),
            {},
            ["S1", "S2"],
            "g0",
            "'place' for annotations",
        ),
        "_distributed_like_the_samples": (
            realistic({"liver": sample}),
            sheet(*FOUR),
            [*FOUR, "liver"],
            "g0",
            "lacks these",
        ),
        "_absent_from_the_sheet": (
            "gene,S1,S2,odds\ng1,1,2,3\n",
            sheet("S1", "S2"),
            ["S1", "S2"],
            "g1",
            "'odds' for annot",
        ),
        "_unrelated_to_the_samples": (realistic({"span": lengths}), {}, FOUR, "g0", "'span' for annotations"),
        "_named_apart": (
            "gene,S1,S2,odds\ng1,1,2,3\n",
            {},
            ["S1", "S2", "odds"],
            "g1",
            "'odds' for counts, though unlike",
        ),
    },
}
RULES = [pytest.param(place, rule, id=rule.__name__) for place in EXAMPLES for rule in getattr(*place)]


def is_read_rightly(path, caplog, options, samples, feature, warning=None):
    caplog.clear()
    try:
        adata = cw.io.read_counts(path, **options)
    except ValueError:
        return False
    is_warned_rightly = warning in warnings_in(caplog) if warning else not warnings_in(caplog)
    return (adata.obs_names.tolist(), adata.var_names[0]) == (samples, feature) and is_warned_rightly


@pytest.mark.parametrize(("place", "rule"), RULES)
def test_each_rule_has_a_reason_and_a_table_that_needs_it(tmp_path, caplog, monkeypatch, place, rule):
    text, *example = EXAMPLES[place][rule.__name__]
    path = write(tmp_path, text)
    assert rule.__doc__
    assert is_read_rightly(path, caplog, *example), caplog.text
    monkeypatch.setattr(*place, tuple(other for other in getattr(*place) if other is not rule))
    assert not is_read_rightly(path, caplog, *example)


@pytest.mark.parametrize(
    ("text", "samples", "warning"),
    [
        (realistic({"Zoo": other_community}), [*FOUR, "Zoo"], "'Zoo' for counts, though unlike"),
        (realistic({"S5": other_community}), [*FOUR, "S5"], None),
        (realistic({"liver": sample}), [*FOUR, "liver"], None),
        (realistic({CELLS[4]: other_community}, CELLS[:4]), CELLS, None),
        (realistic({"span": lengths}, "abcd"), [*"abcd", "span"], "'span' for counts, though unlike"),
        (realistic({"rank": sample}, "abcd"), [*"abcd", "rank"], "'rank' for counts, though unlike"),
    ],
)
def test_an_odd_column_that_may_be_a_sample_is_kept(tmp_path, caplog, text, samples, warning):
    assert is_read_rightly(write(tmp_path, text), caplog, {}, samples, "g0", warning), caplog.text


LOGS = np.log2(np.random.default_rng(0).integers(2, 5000, (150, 2)) + 0.1)
NORMALISED = {
    "_named_as_normalised": ("salmon.merged.gene_tpm.tsv", "gene,a,b\ng1,1.5,2\n", "it is called 'tpm'"),
    "_scaled_to_one_total": ("a.csv", "gene,a,b\ng1,999998.5,0.5\ng2,1.5,999999.5\n", "adds up to 1,000,000"),
    "_on_a_log_scale": ("a.csv", pd.DataFrame(LOGS, columns=["a", "b"]).rename_axis("id").to_csv(), "logarithms"),
}


@pytest.mark.parametrize("sign", counts.SIGNS_OF_NORMALISATION, ids=lambda sign: sign.__name__)
def test_each_sign_of_normalisation_stops_the_rounding(tmp_path, monkeypatch, sign):
    name, text, message = NORMALISED[sign.__name__]
    with pytest.raises(ValueError, match=f"holds no counts but normalised values.*{message}"):
        cw.io.read_counts(write(tmp_path, text, name), round_estimates=True)
    monkeypatch.setattr(counts, "SIGNS_OF_NORMALISATION", set(counts.SIGNS_OF_NORMALISATION) - {sign})
    assert cw.io.read_counts(tmp_path / name, round_estimates=True).n_obs == 2
