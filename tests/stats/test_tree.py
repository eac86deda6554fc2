"""Trees: their constructors, pruning, and Newick against scikit-bio's parser."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster import hierarchy
from skbio import TreeNode

from countwise.stats import Tree
from tests.shared import shared_file


def clades(tree):
    return {frozenset(tree.leaves_under(node)) for node in np.flatnonzero(~tree.is_leaf)}


def assert_same_tree(left, right):
    assert left.parents.tolist() == right.parents.tolist()
    assert left.names.tolist() == right.names.tolist()
    np.testing.assert_allclose(left.lengths, right.lengths, rtol=1e-12)


def by_skbio(text):
    return TreeNode.read(io.StringIO(text), format="newick", convert_underscores=False)


@st.composite
def newick_texts(draw):
    """Text with every optional part of the grammar."""
    space = st.sampled_from(["", "", "", " ", "\n", "\t", "\r\n  ", "[note]", "[&&NHX:S=a,b(]", "[a[b]c]"])
    lengths = st.sampled_from(["1", "0.25", "5e-09", "1.5E+3", "-0.1", ".5"])
    serial = iter(range(10_000))

    def label(tip):
        if not tip and draw(st.booleans()):
            return draw(st.sampled_from(["", "0.98", "100", "95.2/100"]))
        if draw(st.booleans()):
            return draw(st.text("abXY_-.|/é#", max_size=4)) + f"t{next(serial)}"
        return "'q" + draw(st.text("a _(),:;[]'", max_size=5)).replace("'", "''") + f"q{next(serial)}'"

    def node(shape):
        children = "(" + ",".join(map(node, shape)) + ")" if shape else ""
        length = ":" + draw(lengths) if draw(st.booleans()) else ""
        return draw(space) + children + label(not shape) + length + draw(space)

    shapes = st.recursive(st.just([]), lambda inner: st.lists(inner, min_size=1, max_size=4), max_leaves=12)
    return node(draw(st.lists(shapes, min_size=1, max_size=3))).lstrip() + ";"


@given(newick_texts())
def test_newick_is_read_as_scikit_bio_reads_it(text):
    assert_same_tree(Tree.from_newick(text), Tree.from_skbio(by_skbio(text)))


@given(newick_texts())
def test_written_newick_reads_back_in_both_parsers(text):
    tree = Tree.from_newick(text)
    assert_same_tree(Tree.from_newick(tree.to_newick()), tree)
    assert_same_tree(Tree.from_skbio(by_skbio(tree.to_newick())), tree)


@given(st.text("(),:;ab1'[] ", max_size=14))
def test_any_text_gives_a_tree_or_a_value_error(text):
    try:
        tree = Tree.from_newick(text)
    except ValueError:
        return
    assert_same_tree(Tree.from_newick(tree.to_newick()), tree)


@given(newick_texts(), st.data())
def test_pruning_keeps_the_clades_and_distances(text, data):
    tree = Tree.from_newick(text)
    tree = Tree(tree.parents, tree.names, lengths=np.arange(tree.n_nodes) + 1.0)
    names = data.draw(st.lists(st.sampled_from(tree.leaf_names.tolist()), min_size=1, unique=True))
    pruned = tree.prune(names)
    assert clades(pruned) == {kept for clade in clades(tree) if len(kept := clade & set(names)) > 1}
    assert len(clades(pruned)) == pruned.n_nodes - len(names)
    before, after = by_skbio(tree.to_newick()), by_skbio(pruned.to_newick())
    for name in names[1:]:
        assert after.find(name).distance(after.find(names[0])) == before.find(name).distance(before.find(names[0]))


def test_a_real_phylogeny_is_read_as_scikit_bio_reads_it():
    text = shared_file("data/moving_pictures/tree.nwk").read_text()
    assert_same_tree(Tree.from_newick(text), Tree.from_skbio(by_skbio(text)))


@pytest.mark.parametrize(
    ("text", "names", "lengths"),
    [
        ("\ufeff[&R] (a_b:1e-3,'c ''d'''):2;\n", ["", "a_b", "c 'd'"], [2, 1e-3, math.nan]),
        ('(Homo sapiens :1, "x,y":NA)95', ["95", "Homo sapiens", "x,y"], [math.nan, 1, math.nan]),
        ("(5'UTR:,long_\nname:0.\r\n25);;", ["", "5'UTR", "long_name"], [math.nan, math.nan, 0.25]),
        ("(a[x]:[y]1[z],,);", ["", "a", "", ""], [math.nan, 1, math.nan, math.nan]),
    ],
)
def test_newick_as_people_have_it(text, names, lengths):
    tree = Tree.from_newick(text)
    assert tree.names.tolist() == names
    np.testing.assert_array_equal(tree.lengths, lengths)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a,\n (b,c;", r"line 2, column 2 .* '\(' is still open"),
        ("((a,b),c", r"line 1, column 1 .* never closed"),
        ("(a,b));", r"column 6 .* closes no '\('"),
        ("(a,b),c;", "column 6 .* outside all brackets"),
        ("(a,b)(c,d);", r"column 6 .* unexpected '\('"),
        ("(a,'b' c);", "column 8 .* unexpected 'c'"),
        ("(a:1:2,b);", "column 5 .* second ':'"),
        ("(a:x,b);", "column 4 .* 'x' is not a number"),
        ("(a,'b);", "column 4 .* quote is never closed"),
        ("(a[,b);", "column 3 .* comment is never closed"),
        ("(a],b);", "column 3 .* closes no comment"),
        ("(a,b);\n(a,b);", "line 2, column 1 .* one tree at a time"),
        ("(a,(b,a),b,c);", "more than once: 'a', 'b'"),
        ("#NEXUS\nbegin trees;", "NEXUS"),
        ("tree.nwk", "read_newick"),
        ("", "looks like"),
    ],
)
def test_bad_newick_names_the_place(text, message):
    with pytest.raises(ValueError, match=message):
        Tree.from_newick(text)


@pytest.mark.compiled
def test_a_tree_100_000_levels_deep():
    n = 100_000
    text = "".join(f"(t{k}," for k in range(n)) + f"t{n}" + ")" * n + ";"
    tree = Tree.from_newick(text)
    assert tree.depths.max() == n
    assert tree.to_newick() == text
    assert tree.prune(["t5", "t99999", f"t{n}"]).to_newick() == f"(t5,(t99999,t{n}));"
    assert Tree.from_newick("(" * n + "a,b" + ")" * n).prune(["a", "b"]).to_newick() == "(a,b);"


def test_nodes_in_any_order_are_renumbered():
    tree = Tree([3, 4, 3, 4, -1], ["a", "c", "b", None, "root"], lengths=[1, 2, 3, 4, 5])
    assert tree.to_newick() == "(c:2.0,(a:1.0,b:3.0):4.0)root:5.0;"
    assert tree.depths.tolist() == [0, 1, 1, 2, 2]
    assert repr(tree) == "Tree with 3 leaves and 2 internal nodes, 2 deep"
    assert_same_tree(pickle.loads(pickle.dumps(tree)), tree)
    with pytest.raises(ValueError, match="read-only"):
        tree.parents[1] = 3


def test_lineages_and_rank_columns_give_the_same_tree():
    lineages = {
        "a": "k__B; p__F; g__uncultured",
        "b": "k__B;p__F;g__uncultured;",
        "c": "k__B; p__P; g__uncultured",
        "d": "k__B(100); p__P(87); g__",
        "e": "k__B; p__; g__X",
        "f": "Unassigned",
        "g": None,
    }
    ranks = pd.DataFrame(
        [["k__B", "p__F", "g__uncultured"]] * 2
        + [["k__B", "p__P", "g__uncultured"], ["k__B", "p__P", np.nan], ["k__B", "", "g__X"]]
        + [[None] * 3] * 2,
        index=list(lineages),
    )
    tree = Tree.from_taxonomy(pd.Series(lineages))
    assert clades(tree) == set(map(frozenset, ["ab", "c", "cd", "e", "abcde", "abcdefg"]))
    assert_same_tree(Tree.from_taxonomy(ranks.astype("category")), tree)
    assert_same_tree(Tree.from_taxonomy(pd.Series(lineages).str.replace(";", "|")), tree)
    pruned = tree.prune(tree.leaf_names)
    inner = ~pruned.is_leaf
    assert dict(zip(pruned.names[inner], pruned.depths[inner], strict=True)) == {
        "": 0,
        "k__B": 1,
        "p__P": 2,
        "g__uncultured": 3,
    }


def test_a_linkage_keeps_its_clusters_and_heights():
    linkage = hierarchy.linkage(np.random.default_rng(0).normal(size=(12, 3)), "average")
    tree = Tree.from_linkage(linkage, range(12))
    merges = hierarchy.to_tree(linkage, rd=True)[1][12:]
    assert clades(tree) == {frozenset(map(str, merge.pre_order())) for merge in merges}
    np.testing.assert_allclose([tip.distance(tip.root()) for tip in by_skbio(tree.to_newick()).tips()], linkage[-1, 2])


def halve(points, members, low, high):
    """The clades of a quadtree, by recursion."""
    if len(members) < 2:
        return set()
    found, middle = {frozenset(map(str, members))}, (low + high) / 2
    if len(np.unique(points[members], axis=0)) > 1:
        for corner in np.unique(points[members] >= middle, axis=0):
            inside = members[((points[members] >= middle) == corner).all(axis=1)]
            found |= halve(points, inside, np.where(corner, middle, low), np.where(corner, high, middle))
    return found


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_the_quadtree_matches_a_recursive_one_with_coincident_points(n_axes):
    points = np.random.default_rng(n_axes).integers(0, 14, (90, n_axes)).astype(float)
    expected = halve(points, np.arange(90), points.min(axis=0), points.max(axis=0))
    assert clades(Tree.from_coordinates(points, range(90))) == expected


def test_extreme_coordinates_end():
    assert Tree.from_coordinates(np.ones((3, 2)), ["a", "b", "c"]).prune(["a", "b", "c"]).to_newick() == "(a,b,c);"
    tree = Tree.from_coordinates([[0.0], [1e-300], [1.0]], ["a", "b", "c"])
    assert frozenset("ab") in clades(tree)
    assert Tree.from_coordinates([[-1e308], [1e308]], ["a", "b"]).to_newick() == "(a,b);"


def test_an_order_is_a_comb():
    assert Tree.from_order(["c", "a", "b", "d"]).to_newick() == "(c,(a,(b,d)));"


SMALL = "((a_1,b),c);"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Tree([-1, 5], ["", "a"]), ValueError, "number of its parent"),
        (lambda: Tree([-1, -1], ["a", "b"]), ValueError, "one root"),
        (lambda: Tree([-1, 2, 1], ["", "a", "b"]), ValueError, "cycle"),
        (lambda: Tree([-1, 0], ["a"]), ValueError, "names must have one entry"),
        (lambda: Tree.from_newick(b"(a,b);"), TypeError, "takes text"),
        (lambda: Tree.from_skbio(SMALL), TypeError, "TreeNode"),
        (lambda: Tree.from_taxonomy(["k__B"]), TypeError, "DataFrame"),
        (lambda: Tree.from_taxonomy(pd.Series([None, "k__"])), ValueError, "names no taxon"),
        (lambda: Tree.from_linkage(np.zeros((2, 4)), ["a", "b"]), ValueError, "has shape"),
        (lambda: Tree.from_linkage(np.zeros((1, 4)), ["a", "b"]), ValueError, "not a linkage"),
        (lambda: Tree.from_coordinates([[0, 1], [np.nan, 0]], ["a", "b"]), ValueError, "row 1"),
        (lambda: Tree.from_coordinates(np.zeros((2, 4)), ["a", "b"]), ValueError, "1 to 3 columns"),
        (lambda: Tree.from_coordinates([["x", "y"]], ["a"]), ValueError, "numbers"),
        (lambda: Tree.from_coordinates(np.zeros((2, 2)), ["a"]), ValueError, "2 points but 1 names"),
        (lambda: Tree.from_order(["a"]), ValueError, "at least two"),
        (lambda: Tree.from_order("ab"), TypeError, "sequence of names"),
        (lambda: Tree.from_branches(pd.DataFrame()), ValueError, "with the columns"),
        (lambda: Tree.from_newick(SMALL).leaves_under(9), ValueError, "from 0 to 4"),
        (lambda: Tree.from_newick(SMALL).prune([]), ValueError, "at least one name"),
        (
            lambda: Tree.from_newick(SMALL).prune(["b", "x"]),
            ValueError,
            "1 of 2 features are not tips of the tree: 'x'",
        ),
        (lambda: Tree.from_newick(SMALL).prune(["a 1"]), ValueError, "underscores"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
