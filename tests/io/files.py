"""Make users' files for the tests."""

import io
import tarfile
import zipfile


def write(folder, content, name="counts.txt"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(_as_bytes(content))
    return path


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, mode="w:gz"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(_as_bytes(content))
            archive.addfile(info, io.BytesIO(_as_bytes(content)))
    return buffer.getvalue()


def artifact(name, content):
    decoy = {f"4f61/provenance/artifacts/e63f/data/{name}": "not this one"}
    return zipped({**decoy, "4f61/metadata.yaml": "uuid: 4f61\n", f"4f61/data/{name}": content})


def contents(adata):
    """Samples, features and counts, as lists."""
    return adata.obs_names.tolist(), adata.var_names.tolist(), adata.X.toarray().tolist()


def _as_bytes(content):
    return content.encode() if isinstance(content, str) else content
