"""Cut and mutated files give the counts that they still spell, or a ValueError that names the place."""

import gzip
import re

import numpy as np
import pytest
import zstandard

import countwise as cw
from tests.io.files import write
from tests.io.splash_runs import dump_line, entries, entries_of, random_rows, satc_payload, satc_rows

ROWS = random_rows(3, 3, 3)[-20:]
PLACE = r"(, (line|record|byte) [\d,]+|, header| is (truncated|damaged|empty)| holds no)"


def screen_all(path, **options):
    return cw.io.screen_splash(path, fdr=1, n_splits=1, n_restarts=1, method="rand", n_jobs=1, **options)


READERS = [cw.io.read_splash, pytest.param(screen_all, marks=pytest.mark.compiled)]
N_CASES = {cw.io.read_splash: 200, screen_all: 50}


def outcome(reader, path, **options):
    """Return the entries, or ``None`` after an error that names the file and the place."""
    try:
        return entries(reader(path, **options))
    except ValueError as error:
        message = str(error)
    assert re.search(re.escape(path.name) + PLACE, message), message
    return None


def mutations(content, seed, n_cases, alphabet=bytes(range(256))):
    """Yield the content with a byte replaced, inserted or dropped, or a stretch of it dropped or repeated."""
    rng = np.random.default_rng(seed)
    for _ in range(n_cases):
        at = rng.integers(len(content) if rng.random() < 0.8 else 12)
        end = at + rng.integers(1, 40)
        byte = bytes([alphabet[rng.integers(len(alphabet))]])
        head = content[:at]
        yield [
            head + byte + content[at + 1 :],
            head + byte + content[at + 1 :],
            head + byte + content[at:],
            head + content[at + 1 :],
            head + content[end:],
            content[:end] + content[at:],
        ][rng.integers(6)]


@pytest.mark.parametrize("reader", READERS)
def test_a_satc_file_cut_anywhere_is_an_error(tmp_path, reader):
    whole = zstandard.compress(satc_payload(ROWS))
    assert outcome(reader, write(tmp_path, whole, "bin0.satc")) == entries_of(ROWS, str)
    for end in range(len(whole)):
        with pytest.raises(ValueError, match=r"bin0\.satc is truncated"):
            reader(write(tmp_path, whole[:end], "bin0.satc"))


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("order", [0, 1])
def test_cut_and_mutated_records_read_as_a_bytewise_decoder_reads_them(tmp_path, reader, order):
    payload = satc_payload(ROWS, order, marked=order > 0)
    n_read = 0
    for damaged in [*(payload[:end] for end in range(len(payload))), *mutations(payload, order, N_CASES[reader])]:
        rows = satc_rows(damaged)
        found = outcome(reader, write(tmp_path, zstandard.compress(damaged), "bin0.satc"))
        assert found == (rows and entries_of(rows, str)), damaged
        n_read += found is not None
    assert n_read > N_CASES[reader] / 6


@pytest.mark.parametrize("checksum", [False, True])
def test_a_mutated_zstd_stream_reads_as_it_unpacks(tmp_path, checksum):
    rows = random_rows(4, 6)
    whole = zstandard.ZstdCompressor(write_checksum=checksum, write_content_size=False).compress(satc_payload(rows))
    for damaged in mutations(whole, 5, 150):
        if (found := outcome(cw.io.read_splash, write(tmp_path, damaged, "bin0.satc"))) is not None:
            decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
            unpacked = decompressor.stream_reader(damaged, read_across_frames=True).read()
            assert found == entries_of(rows if checksum else satc_rows(unpacked), str)


def plain_entries(text, form):
    """Return the entries of the lines that are rows as SPLASH writes them, and the number of other lines."""
    dna = "[ACGTNacgtn]"
    row = {
        "tabbed": rf"(?P<sample>\w+)\t(?P<anchor>{dna}+)\t(?P<target>{dna}+)\t(?P<count>\d+)",
        "joined": rf"(?P<count>\d+) (?P<anchor>{dna}{{9}})(?P<target>{dna}+) (?P<sample>\w+)",
    }[form]
    lines = [line.strip(" ") for line in re.split("[\r\n]", text.decode("latin-1")) if line.strip()]
    rows = [found for line in lines if (found := re.fullmatch(row, line))]
    counts = {(row["sample"], f"{row['anchor']}_{row['target']}"): int(row["count"]) for row in rows}
    return {key: count for key, count in counts.items() if count}, len(lines) - len(rows)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("form", ["tabbed", "joined"])
def test_a_cut_or_mutated_dump_loses_no_row_in_silence(tmp_path, caplog, reader, form):
    text = "".join(dump_line(row, form) for row in ROWS).encode()
    options = {"anchor_length": 9} if form == "joined" else {}
    cuts = [text[:end] for end in [*range(30), *range(len(text) - 30, len(text))]]
    n_read = 0
    for damaged in [*cuts, *mutations(text, 6, N_CASES[reader], b'\0\t\n\r ,.-"#0159ACGNXe\xff')]:
        caplog.clear()
        if (found := outcome(reader, write(tmp_path, damaged, "a.dump"), **options)) is None:
            continue
        n_read += 1
        expected, n_odd = plain_entries(damaged, form)
        assert expected.items() <= found.items(), damaged
        assert len(found) <= len(expected) + n_odd, damaged
        assert damaged.endswith((b"\n", b"\r")) or "cut short" in caplog.text, damaged
    assert n_read > N_CASES[reader] / 6


def test_a_cut_or_mutated_gzipped_dump_is_an_error_or_whole(tmp_path):
    whole = gzip.compress("".join(dump_line(row, "tabbed") for row in ROWS).encode(), mtime=0)
    for end in range(len(whole)):
        assert outcome(cw.io.read_splash, write(tmp_path, whole[:end], "a.dump.gz")) is None
    for damaged in mutations(whole, 7, 100):
        assert outcome(cw.io.read_splash, write(tmp_path, damaged, "a.dump.gz")) in (None, entries_of(ROWS))
