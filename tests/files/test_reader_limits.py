"""Whatever a file holds, reading it gives targets or an InputError."""

import bz2
import gzip
import io
import lzma
import zipfile
from contextlib import suppress

import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal.files.formats.limits import MOST_BYTES, MOST_CELLS

HEADERS = ["time", "date", "group", "target", "family", "value", "value (%)", "se", "sd", "lower", "upper", "95% CI"]
HEADERS += ["count", "n", "N", "n/N", "exposure", "size", "weight", "sdlog", "dispersion", "", "other"]
CELLS = ["1", "2", "0", "10", "-1", "0.5", "0,5", "1,234", "1.234", "5%", "1e999", "Inf", "NA", "", "1/2", "1-2", "a"]
CELLS += ["Total", "# x", '"', "=1", "1/2/2024", "normal", "poisson", "interval", "lognormal", "multinomial", "²", "٣"]
TABLE = pd.DataFrame({"time": [1, 2], "group": ["a", "b"], "value": [0.5, 0.25], "se": [0.1, 0.1]})


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table"


@pytest.fixture(scope="module")
def sound_files(path):
    TABLE.to_excel(path.with_suffix(".xlsx"))
    rdata.write_rds(path.with_suffix(".rds"), TABLE, compression=None)
    rdata.write_rda(path.with_suffix(".rda"), {"targets": {"a": TABLE}}, file_format="ascii", compression=None)
    files = [path.with_suffix(suffix).read_bytes() for suffix in (".xlsx", ".rds", ".rda")]
    files += [TABLE.to_csv().encode(encoding) for encoding in ("utf-8", "utf-16")]
    for content in files:
        assert len(read_or_refuse(path, content)) == 1
    return files


def read_or_refuse(path, content, **options):
    path.write_bytes(content)
    with suppress(bc.InputError):
        found = bc.read_targets(path, **options)
        assert found and all(target.observed.size for target in found.values())
        return found
    return {}


def damaged(content, edits):
    content = bytearray(content)
    for at, removed, added in edits:
        at %= len(content) + 1
        content[at : at + removed] = added
    return bytes(content)


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def members_of(workbook):
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@st.composite
def tables(draw):
    header = draw(st.lists(st.sampled_from(HEADERS), max_size=3))
    header += draw(st.sampled_from([["value", "se"], ["count", "n"], ["value", "lower", "upper"], []]))
    cell = st.sampled_from(CELLS[:4]) | st.sampled_from(CELLS[:7]) | st.sampled_from(CELLS)
    row = st.lists(cell, min_size=len(header), max_size=len(header))
    rows = draw(st.lists(row | st.lists(cell | st.text(max_size=3), max_size=7), max_size=4))
    rows.insert(draw(st.sampled_from([0, 0, 1])), header)
    return "\n".join(map(draw(st.sampled_from(",;\t ")).join, rows))


EDITS = st.lists(st.tuples(st.integers(0, 6000), st.integers(0, 2), st.binary(max_size=2)), min_size=1, max_size=3)


@settings(max_examples=100)
@given(tables(), st.sampled_from([None, None, "poisson", "lognormal", "interval", "multinomial"]))
def test_fuzzed_tables(path, table, family):
    read_or_refuse(path, table.encode(), family=family)


@settings(max_examples=150)
@given(st.integers(0, 4), EDITS)
def test_fuzzed_bytes(path, sound_files, which, edits):
    read_or_refuse(path, damaged(sound_files[which], edits))


@given(EDITS)
def test_fuzzed_sheets(path, sound_files, edits):
    members, sheet = members_of(sound_files[0]), "xl/worksheets/sheet1.xml"
    read_or_refuse(path, zipped(members | {sheet: damaged(members[sheet], edits)}))


@given(
    st.lists(st.tuples(st.floats(-1e12, 1e12), st.floats(1e-12, 1e12)), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_any_numbers_come_back_exactly(path, rows, marks):
    table = pd.DataFrame([(0.5, 0.5), *rows], columns=["value", "se"])
    (target,) = read_or_refuse(path, table.to_csv(sep=marks[0], decimal=marks[1]).encode()).values()
    assert (target.observed.tolist(), target.sd.tolist()) == (table["value"].tolist(), table["se"].tolist())


# Packed streams may follow one another, which spares packing the whole.
TOO_LARGE = {
    "plain": lambda: b"1" * (MOST_BYTES + 1),
    "gzip": lambda: gzip.compress(bytes(2**20)) * 2000,
    "bzip2": lambda: bz2.compress(bytes(2**20)) * 2000,
    "xz": lambda: lzma.compress(bytes(2**20)) * 2000,
    "workbook": lambda: zipped({"xl/workbook.xml": bytes(MOST_BYTES + 1)}),
    "cells": lambda: b"value,se\n" + b"1,1\n" * (MOST_CELLS // 2),
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_a_file_past_the_limits_is_refused(path, kind):
    path.write_bytes(TOO_LARGE[kind]())
    with pytest.raises(bc.InputError, match=r"too large: .* the limit of"):
        bc.read_targets(path)
