import gzip
import zipfile

import pytest

import countwise as cw
from tests.shared import real_data, shared_file

TEXT = "((é_1:0.5,'b c':2e-3)0.9:1,\r\n d);\r\n"
WRITTEN = "((é_1:0.5,'b c':0.002)0.9:1.0,d);"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_and_compression(tmp_path, encoding, pack):
    (tmp_path / "tree").write_bytes(pack(TEXT.encode(encoding)))
    assert cw.io.read_newick(tmp_path / "tree").to_newick() == WRITTEN


def test_a_code_page_is_read_when_named(tmp_path):
    (tmp_path / "tree.nwk").write_bytes("(жук,b);".encode("cp1251"))
    assert cw.io.read_newick(str(tmp_path / "tree.nwk"), encoding="cp1251").leaf_names[0] == "жук"


def test_a_qiime_artifact(tmp_path):
    with zipfile.ZipFile(tmp_path / "tree.qza", "w") as archive:
        archive.writestr("1234/metadata.yaml", "type: Phylogeny[Rooted]\n")
        archive.writestr("1234/data/tree.nwk", TEXT)
    assert cw.io.read_newick(tmp_path / "tree.qza").to_newick() == WRITTEN


def test_the_moving_pictures_artifact_has_the_features_as_tips():
    tree = cw.io.read_newick(shared_file("data/moving_pictures/rooted-tree.qza"))
    assert sorted(tree.leaf_names) == sorted(real_data("moving_pictures").var_names)


@pytest.mark.parametrize(
    ("text", "message"),
    [("(a,\n(b,c);", r"bad\.nwk: Bad Newick at line 1, column 1"), ("id\tcount\n", r"bad\.nwk holds no Newick tree")],
)
def test_errors_name_the_file(tmp_path, text, message):
    (tmp_path / "bad.nwk").write_text(text)
    with pytest.raises(ValueError, match=message):
        cw.io.read_newick(tmp_path / "bad.nwk")


def test_text_in_place_of_a_path_points_to_from_newick():
    with pytest.raises(ValueError, match="from_newick"):
        cw.io.read_newick("(a,b);")
