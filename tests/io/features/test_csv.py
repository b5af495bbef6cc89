"""CSV and TSV as people, spreadsheets and libraries write them."""

import codecs

import feature_files as ff
import numpy as np
import pandas as pd
import pytest

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.features import load_features

ROWS = ff.table()
PLAIN = ff.text(ROWS)
GERMAN = ff.text(ROWS, ";").replace(".", ",")
COMPLEX = ff.text(ff.table(features=ff.packed))
BARE = COMPLEX.replace("(", "").replace(")", "")

TEXTS = {
    "plain": PLAIN,
    "tabs": ff.text(ROWS, "\t"),
    "semicolons": ff.text(ROWS, ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": ff.text([[f'"{c}"'.replace(".", ",") for c in r] for r in ROWS]),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Features of run 7\nExported on,2024-03-01\n\n" + PLAIN,
    "padded title": "Merkmale, Lauf 7;;;;;;;\n;;;;;;;\n" + GERMAN,
    "comments": "# made by hand\n" + PLAIN + "# the end, really\n",
    "empty rows": PLAIN.replace("train\n", "train\n\n,,,,,,,\n  \n"),
    "empty columns": ff.text([["", *row, "", ""] for row in ROWS]),
    "spaces": ff.text(ROWS, " , "),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "upper case": PLAIN.upper(),
    "no header": ff.text(ROWS[1:]),
    "header repeated": ff.text([*ROWS[:31], ROWS[0], *ROWS[31:]]),
    "other headings": PLAIN.replace("label,split", "Möbel,Teil"),
    "label first": ff.text([row[::-1][:2] + row[:6] for row in ROWS]),
    "row names": ff.text([[f"img{i}.png", *row] for i, row in enumerate(ROWS)]),
    "row names from R": ff.text([ROWS[0]] + [[str(i), *r] for i, r in enumerate(ROWS[1:], 1)]),
    "samples in columns": ff.text(zip(*ROWS, strict=True)),
    "columns with labels on top": ff.text(
        zip(*(r[6:] + r[:6] for r in ff.table(names=[0, 1, 2])), strict=True)
    ),
    "columns with two rows of text on top": ff.text(
        zip(*(r[6:] + r[:6] for r in ROWS), strict=True)
    ),
    "columns with no names": ff.text(zip(*ROWS[1:], strict=True)),
    "unicode minus": PLAIN.replace("-", "−"),
    "complex with j": COMPLEX,
    "complex with i": BARE.replace("j", "i"),
    "complex in upper case": BARE.replace("j", "i").upper(),
    "complex with spaces": BARE.replace("+", " + ").replace("j", " * I"),
    "complex with decimal commas": BARE.replace(",", ";").replace(".", ","),
}


@pytest.fixture
def written(tmp_path):
    def write(contents):
        path = tmp_path / "mes données.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return path

    return write


@pytest.mark.parametrize("form", TEXTS)
def test_forms(written, form):
    ff.assert_reads(written(TEXTS[form]), dims=ff.DIMS)


@pytest.mark.parametrize(
    "raw",
    [PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")]
    + [codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be")],
    ids=range(6),
)
def test_unicode_encodings(written, raw):
    assert ff.assert_reads(written(raw), dims=ff.DIMS).class_names == tuple(ff.NAMES)


def test_code_pages(written):
    with pytest.warns(UserWarning, match="read as cp1252.*`encoding`"):
        data = ff.assert_reads(written(PLAIN.encode("cp1252")), dims=ff.DIMS)
    assert data.class_names == tuple(ff.NAMES)
    names = ("диван", "кровать", "стол")
    path = written(ff.text(ff.table(names=names)).encode("cp1251"))
    assert ff.assert_reads(path, dims=ff.DIMS, encoding="cp1251").class_names == names
    for encoding, cause in [("utf-8", "is not utf-8"), ("klingon", "is unknown")]:
        with pytest.raises(InputError, match=cause):
            load_features(path, dims=ff.DIMS, encoding=encoding)


def _pandas(path, z, y):
    pd.DataFrame(z).assign(label=y).to_csv(path)


def _pandas_unnamed(path, z, y):
    pd.DataFrame(np.c_[z, y]).to_csv(path, index=False)


SAVERS = {
    "pandas": _pandas,
    "pandas with numbered columns": _pandas_unnamed,
    "savetxt": lambda path, z, y: np.savetxt(path, np.c_[z, y]),
    "savetxt header": lambda p, z, y: np.savetxt(p, np.c_[y, z], header="y a b c d e f"),
    "savetxt complex": lambda p, z, y: np.savetxt(p, np.c_[ff.packed(z), y], delimiter=","),
    "savetxt columns": lambda p, z, y: np.savetxt(p, np.c_[z, y].T, delimiter="\t"),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_a_table_for_each_split(tmp_path, saver):
    contents = ff.arrays()
    for split in ("train", "test"):
        z, y = contents[f"{split}_features"], contents[f"{split}_labels"]
        SAVERS[saver](tmp_path / f"{split}.csv", z, y)
    ff.assert_reads(tmp_path, dims=ff.DIMS)
    ff.assert_reads(tmp_path / "train.csv", dims=ff.DIMS, variables={"test_features": "test.csv"})


@pytest.mark.parametrize(
    "save_labels",
    [
        np.savetxt,
        lambda path, y: np.savetxt(path, y[None], delimiter=","),
        lambda path, y: np.savetxt(path, np.eye(3)[y], delimiter=",", fmt="%d"),
        lambda path, y: pd.Series(y).to_csv(path),
        lambda path, y: pd.Series(y, name="digit").to_csv(path, index=False),
        lambda path, y: pd.Series(ff.NAMES[y], name="Label").to_csv(path, index=False),
        lambda path, y: pd.Series(y).to_csv(path, index=False),
        lambda path, y: pd.Series(y + 1.0).to_csv(path, index=False),
        lambda path, y: pd.Series(ff.NAMES[y]).to_csv(path, index=False),
        lambda path, y: pd.Series(ff.NAMES[y], index=np.arange(len(y))[::-1] ** 2).to_csv(path),
        lambda path, y: pd.Series(y).rename_axis("id").to_csv(path),
        lambda path, y: pd.Series(ff.NAMES[y], name="furniture").to_csv(path, index=False),
        lambda path, y: pd.DataFrame(np.eye(3, dtype=int)[y]).to_csv(path, index=False),
        lambda path, y: path.write_text("\n".join(ff.NAMES[y]), "utf-8"),
        lambda path, y: path.write_text(",".join(ff.NAMES[y]), "utf-8"),
    ],
    ids=range(15),
)
def test_a_file_for_each_array(tmp_path, save_labels):
    contents = ff.arrays()
    (tmp_path / "dims.csv").write_text("4,2\n")
    for split in ("train", "test"):
        np.savetxt(tmp_path / f"X_{split}.tsv", contents[f"{split}_features"], delimiter="\t")
        save_labels(tmp_path / f"y_{split}.csv", contents[f"{split}_labels"])
    ff.assert_reads(tmp_path)


@pytest.mark.parametrize(("index", "size"), [(True, 2), (False, 4)])
def test_no_header_of_pandas_is_a_sample_a_name_or_a_size(tmp_path, index, size):
    """Features that are whole numbers look just like the 0, 1, 2 above them."""
    contents = ff.changed(features=lambda z: (64 * z[:, :size]).astype(int))
    for name, array in (contents | {"dims": [size], "class_names": ff.NAMES}).items():
        pd.DataFrame(array).to_csv(tmp_path / f"{name}.csv", index=index)
    data = load_features(tmp_path)
    assert (data.dims, data.class_names) == ((size,), tuple(ff.NAMES))
    np.testing.assert_array_equal(data.train_features, contents["train_features"])
    np.testing.assert_array_equal(data.train_labels, contents["train_labels"])


def test_columns_by_name_pattern_and_number(written):
    rows = [[*ROWS[0], "weight", "room"]] + [[*row, "0.5", "hall"] for row in ROWS[1:]]
    path = written(ff.text(rows).replace("label", "kind"))
    with pytest.raises(
        InputError, match=r"column 7 or 10: choose with `variables=\{'labels': COLUMN\}`"
    ):
        load_features(path, dims=ff.DIMS)
    ff.assert_reads(path, dims=ff.DIMS, variables={"features": "Z*", "labels": "kind"})
    ff.assert_reads(path, dims=ff.DIMS, variables={"features": "1:6", "labels": "7"})
    with pytest.raises(InputError, match="its columns are z0, z1"):
        load_features(path, dims=ff.DIMS, variables={"labels": "nope"})


def test_a_mark_that_may_group_thousands(written):
    path = written("a;b;label;split\n1,250;2,500;x;train\n3,125;4,750;w;train\n5,000;6,000;x;test")
    with pytest.raises(InputError, match=r"Line 2, column 1 .* '1,250'.*`decimal='point'`"):
        load_features(path, dims=[2])
    assert load_features(path, dims=[2], decimal="comma").train_features[0].tolist() == [1.25, 2.5]
    assert load_features(path, dims=[2], decimal="point").train_features[0].tolist() == [1250, 2500]


def test_numbered_columns_out_of_order_are_put_back(written):
    with pytest.warns(UserWarning, match=r"out of order \(z5, z4"):
        ff.assert_reads(written(ff.text(row[::-1] for row in ROWS)), dims=ff.DIMS)


def test_a_stray_byte_in_utf8_names_its_line(written):
    with pytest.raises(InputError, match="mostly UTF-8, but line 41 is not"):
        load_features(written(PLAIN.encode() + b"1,2,3,4,5,6,caf\xe9 table,test\n"), dims=ff.DIMS)


def test_an_empty_first_cell_of_a_tsv(written):
    rows = [row[:7] for row in ff.table(names=[1, 2, 3])[1:]]
    rows[0][0] = ""
    with pytest.raises(InputError, match=r"Line 1, column 1 .* is empty"):
        load_features(written(ff.text(rows, "\t")), dims=ff.DIMS)


def test_validation_rows_are_left_out_aloud(written):
    with pytest.warns(UserWarning, match="1 validation samples .* left out"):
        ff.assert_reads(written(PLAIN + "1,2,3,4,5,6,bed,Val\n"), dims=ff.DIMS)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("row", [1, 12])
@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        (2, "NaN", "holds 'NaN'"),
        (2, "-Inf", "holds '-Inf'"),
        (0, "#N/A", "missing values"),
        (2, "", "is empty"),
        (2, "1_0", "not a number"),
        (2, "\x1b[31m", r"holds '\\x1b\[31m'"),
        (2, '"0,5"', "decimal mark"),
        (6, "", "is missing"),
        (7, "trian", "not train, test or validation"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line(written, header, row, column, cell, cause):
    rows = [list(cells) for cells in ROWS]
    rows[row][column] = cell
    with pytest.raises(InputError, match=cause) as refusal:
        load_features(written(ff.text(rows[not header :])), dims=ff.DIMS)
    assert f"line {row + header}" in str(refusal.value).lower()


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "first", ["0.5,0.25,bed,train", ",,,,,,bed,train", "?,?,?,?,1,2,bed,train"]
)
def test_a_faulty_first_sample_is_not_taken_for_a_title(written, header, first):
    with pytest.raises(InputError, match=f"Line {1 + header}"):
        load_features(written(ff.text([*ROWS[:header], [first], *ROWS[1:]])), dims=ff.DIMS)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (PLAIN[:-25], "Line 40 .* truncated"),
        (ff.text(ROWS[:1]), "no rows of data"),
        ("\n\n", "no rows of data"),
        (bytes(range(256)), "is damaged, or is not"),
    ],
    ids=range(4),
)
def test_broken_files(written, contents, cause):
    with pytest.raises(InputError, match=cause):
        load_features(written(contents), dims=ff.DIMS)
