"""Random labellings with nothing to find, and every test of groups as a function of one.

``make validate`` runs this grid on real counts, and tests/test_null_grid.py on simulated ones. A new test of groups
joins it through the table of methods. An option that changes a test goes into VARIANTS.
"""

from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
from scipy import stats

import countwise as cw
from countwise._core.design.comparisons import UntestableError
from countwise._slots.methods import METHODS, functions_that

FDR = 0.05
#: The share of labellings that may give a discovery.
ALLOWED = 0.10
DEPTH_RATIOS = (1, 3, 30)
DESIGNS = ("unpaired", "paired", "partly paired")
MOST_DONORS = 20
TABLE_WIDTH = 10


def labelling(counts, sizes, depth_ratio, design, seed):
    """Label random rows of dense ``counts`` as groups a and b of these sizes, and thin one of the two.

    In the designs with pairs, each group's rows are dealt out to as many donors as the smaller has rows, at most 20,
    and each donor keeps its own share of each feature. So a small group gives sums of few rows beside sums of many.
    """
    rng = np.random.default_rng(seed)
    drawn = counts[rng.permutation(len(counts))[: sum(sizes)]]
    in_a = np.arange(len(drawn)) < sizes[0]
    kept = np.where(in_a == (seed % 2 == 0), 1 / depth_ratio, 1.0)[:, None]
    obs = {"group": np.where(in_a, "a", "b")}
    if design != "unpaired":
        n_donors = min(*sizes, MOST_DONORS)
        donors = np.concatenate([np.arange(size) % n_donors for size in sizes])
        if design == "partly paired":
            donors += n_donors * (~in_a & (donors >= (n_donors + 1) // 2))
        kept = kept * rng.uniform(0.6, 1.0, (2 * n_donors, counts.shape[1]))[donors]
        obs["donor"] = [f"d{donor}" for donor in donors]
    if (kept < 1).any():
        drawn = rng.binomial(drawn, kept)
    var = {"table": pd.Categorical(np.arange(counts.shape[1]) // TABLE_WIDTH)}
    return ad.AnnData(drawn, obs=_framed(obs, len(drawn)), var=_framed(var, counts.shape[1]))


def _framed(columns, n_rows):
    return pd.DataFrame(columns, index=np.arange(n_rows).astype(str))


def _sample_key(adata):
    return "donor" if "donor" in adata.obs else None


def _formula(adata):
    return "~ donor + group" if "donor" in adata.obs else "~ group"


def _significant(table):
    return int((table["pvalue_adj"] <= FDR).sum())


def as_called(function, adata, **options):
    """Run a test as its entry in the table of methods says that it is called."""
    name = function.removeprefix("tl.")
    question = _formula(adata) if METHODS[function].compares == "design" else "group"
    options |= {"groups": "a"} if METHODS[function].compares == "groups" else {}
    options |= {"sample_key": "donor"} if "donor" in adata.obs else {}
    getattr(cw.tl, name)(adata, question, n_jobs=1, **options)
    return len(cw.get.results(adata, name, fdr=FDR))


def clipper(adata):
    cw.tl.clipper(adata, "group", group="a", sample_key=_sample_key(adata), fdr=FDR, n_jobs=1)
    return int(adata.uns["clipper"]["results"]["discovery"].sum())


def oasis_test(adata):
    cw.tl.oasis_test(adata, table_key="table", groupby="group", null="dm", n_jobs=1)
    return _significant(adata.uns["oasis"]["results"])


dm_regression = partial(as_called, "tl.dm_regression")


def of_tables(adata):
    """Discoveries among the features or among their tables."""
    cw.tl.dm_regression(adata, _formula(adata), sample_key=_sample_key(adata), table_key="table", n_jobs=1)
    return max(_significant(adata.uns["dm_regression"][level]) for level in ("results", "tables"))


def of_branches(adata):
    """On the tree in ``uns``, or else on one that joins the features in threes."""
    places = np.arange(adata.n_vars)
    adata.var["lineage"] = [f"k;p{j // 81};c{j // 27};f{j // 9};g{j // 3}" for j in places]
    return dm_regression(adata, tree=adata.uns.get("tree", "lineage"))


def beside_third_group(make, adata):
    """Compare a with b in a design that also holds the group that ``make`` draws from the same rows."""
    rng = np.random.default_rng(adata.X.sum())
    third = ad.AnnData(make(rng, adata.X), obs=adata.obs.assign(group="c"), var=adata.var[[]])
    return dm_regression(ad.concat([adata, third], index_unique="-"), contrast=("group", "a", "b"))


def unrelated(rng, counts):
    """Every feature has the level and the variation of some other."""
    return rng.permutation(counts, axis=1)


def uniform(rng, counts):
    """Counting noise alone, about the pooled shares, a fifth of which are 64 times as high."""
    shares = counts.sum(axis=0) * np.where(rng.random(counts.shape[1]) < 0.2, 64, 1)
    return rng.poisson(np.outer(counts.sum(axis=1), shares / shares.sum()))


def across_batches(adata, batch_key="batch"):
    """Put 90% of group a and half of b in a batch in which a fifth of the features are a quarter as high."""
    rng = np.random.default_rng(adata.X.sum())
    in_a = (adata.obs["group"] == "a").to_numpy()
    is_lowered = rng.random(adata.n_obs) < np.where(in_a, 0.9, 0.5)
    is_lowered[[in_a.argmax(), in_a.argmin()]] = True  # So that even the least groups share a batch.
    kept = np.where(np.outer(is_lowered, rng.random(adata.n_vars) < 0.2), 0.25, 1.0)
    batches = np.char.add(np.asarray(adata.obs.get("donor", ""), str), is_lowered.astype(str))
    planted = ad.AnnData(rng.binomial(adata.X, kept), obs=adata.obs[["group"]].assign(batch=batches))
    return as_called("tl.dm_test", planted, batch_key=batch_key)


def composition_test(adata):
    types = adata[:, np.argsort(-adata.X.sum(axis=0), kind="stable")[:12]].copy()
    cw.tl.composition_test(types, None, _formula(adata), sample_key=_sample_key(adata), n_jobs=1)
    return _significant(types.uns["composition_test"]["results"])


def global_test(adata, design=None, term="group"):
    found = cw.tl.global_test(
        adata, design or _formula(adata), sample_key=_sample_key(adata), n_perms=199, out=True, n_jobs=1
    )
    if not len(found := found[found["term"] == term]):
        raise UntestableError(f"{term} was skipped.")
    return _significant(found)


def set_test(adata, design=None, term="group"):
    """Of the sets in ``uns``, or else of runs of 3, 10 and 50 features, of each half and of all."""
    runs = {(n, k): range(k, k + n) for n in (3, 10, 50) for k in range(0, min(adata.n_vars, 15 * n), n)}
    large = {"odd": range(1, adata.n_vars, 2), "even": range(0, adata.n_vars, 2), "all": range(adata.n_vars)}
    sets, design = adata.uns.get("sets", runs | large), design or _formula(adata)
    study = {"covariates": adata.obs, "samples": adata.obs.get("donor"), "n_jobs": 1}
    return _significant(cw.stats.set_test(adata.X, sets, design, term, **study).results)


def every_test():
    """Return every test as a function that gives its number of discoveries. A few need a call of their own."""
    usual = {name.removeprefix("tl."): partial(as_called, name) for name in functions_that(lambda m: m.has_replicates)}
    return usual | {test.__name__: test for test in (clipper, oasis_test, composition_test, global_test)}


TESTS = every_test()
#: The options and designs that change a test: the regression's, unless the name says otherwise.
VARIANTS = {
    "table_key": of_tables,
    "tree": of_branches,
    "followed by `set_test`": set_test,
    "an unrelated third group": partial(beside_third_group, unrelated),
    "a uniform third group": partial(beside_third_group, uniform),
    'normalize="tmm"': partial(dm_regression, normalize="tmm"),
    'normalize="total"': partial(dm_regression, normalize="total"),
    "`dm_test`, `batch_key`": across_batches,
}


def longitudinal(n_subjects, n_features, *, visits=(2, 8), slope_sd=0.3, planted=(), seed=0):
    """Subjects who drop out after some visits, each with a level and a slope of its own in every feature.

    Features differ in how much of their variance is the subject's. ``planted`` gives terms a log2 change in a tenth.
    """
    rng = np.random.default_rng(seed)
    n_visits = rng.integers(visits[0], visits[1] + 1, n_subjects)
    subject = np.repeat(np.arange(n_subjects), n_visits)
    time = np.concatenate([np.arange(n, dtype=float) for n in n_visits])
    levels, slopes = rng.normal(size=(2, n_subjects, n_features))[:, subject] * rng.uniform(0, 1.5, (2, 1, n_features))
    noise = levels + slope_sd * (time - time.mean())[:, None] * slopes + 0.5 * rng.normal(size=levels.shape)
    sign = np.resize([1, -1] + [0] * 18, n_features)
    terms = {"arm": subject % 2, "center(time)": time - time.mean()}
    terms["center(time):arm"] = terms["arm"] * terms["center(time)"]
    logs = rng.lognormal(-0.7, 0.4, n_features) * noise
    for term, change in dict(planted).items():
        logs += np.log(2) * change * np.outer(terms[term], sign)
    depths = rng.lognormal(0, 0.4, (len(time), 1))
    counts = rng.poisson(depths * np.geomspace(2, 1000, n_features) * np.exp(logs))
    obs = {"subject": subject, "time": time, "arm": np.array(["a", "b"])[subject % 2]}
    return ad.AnnData(counts, obs=_framed(obs, len(time)), var=_framed({"sign": sign}, n_features))


def by_subject(adata, contrast, seed, share=0.5, test=None):
    """Deal this share of the subjects to one arm, and return the discoveries of the arm or of the arm by time.

    ``test`` is `set_test` or `global_test`, in place of the regression.
    """
    subjects = np.random.default_rng(seed).permutation(np.asarray(adata.obs["subject"].unique()))
    adata.obs["arm"] = np.where(adata.obs["subject"].isin(subjects[: round(share * len(subjects))]), "b", "a")
    design = "~ center(time) * arm" if ":" in contrast else "~ center(time) + arm"
    if test is not None:
        return test(adata, f"{design} + (1 | subject)", contrast)
    return _significant(cw.tl.dm_regression(adata, f"{design} + (1 | subject)", contrast=contrast, out=True, n_jobs=1))


def discoveries(test, adata):
    """Run a test; NaN if it refuses the labelling, as when thinning leaves too few counts."""
    try:
        return test(adata)
    except UntestableError:
        return np.nan


def exceeds_allowance(n_with_discovery, n_labellings, level=0.01):
    """Say whether so many labellings with a discovery would have a chance under ``level`` at the allowed rate."""
    return stats.binom.sf(n_with_discovery - 1, n_labellings, ALLOWED) < level
