"""However a table is saved, it reads as the values that it was made from."""

import csv
import io
import math
import unicodedata
from decimal import Decimal

import openpyxl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mufasa_torch.campaign.files import FileError, Study, read_runs
from mufasa_torch.campaign.files.runs import read_runs_table
from mufasa_torch.campaign.specs import parse_spec
from mufasa_torch.io.columns import Choice, Number, Text
from mufasa_torch.io.table import read_table
from mufasa_torch.io.writing import continuation, format_rows

# The examples are small as they are, and shrinking one takes most of a minute.
seeded = settings(derandomize=True, deadline=None, max_examples=80, phases=[Phase.generate])

RESINS = ["époxy", "PA 6,6", 'so-called "B"; cured']
SOURCES = ["Prüfstand", "coarse mesh"]
HEADER = ["width", "oven temp", "resin", "source", "strength"]
STUDY = Study(
    parse_spec(
        {"width": (-1e7, 1e7), "oven temp": (-1e7, 1e7), "resin": RESINS},
        dict.fromkeys(SOURCES, 1),
        SOURCES[0],
        "maximize",
        "strength",
    )
)

numbers = st.builds(
    lambda digits, places: Decimal(digits).scaleb(-places),
    st.integers(-9_999_999, 9_999_999) | st.integers(1000, 9999),
    st.integers(0, 4),
)
runs = st.lists(
    st.tuples(
        numbers,
        numbers,
        st.sampled_from(RESINS),
        st.sampled_from(SOURCES),
        numbers | st.sampled_from(["", "failed", "NaN"]),
    ),
    max_size=6,
)
# Its numbers show the decimal mark, as nearly any real table's do.
TELLING_RUN = (Decimal("0.5"), Decimal("20.25"), RESINS[0], SOURCES[0], Decimal("9999999.5"))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("spellings") / "runs"


def spell(value, mark, thousands, random):
    if isinstance(value, Decimal):
        text = f"{value:,f}".translate({ord(","): thousands, ord("."): mark})
    else:
        text = random.choice([str, str.upper, str.lower, str.title])(value)
    return random.choice(["", " ", "\xa0"]) + text + random.choice(["", "  "])


def untidy(rows, random):
    """The same table with a note column, in another column order, with blank rows and a title."""
    notes = ["", "ok", "1,5; 2.5", 'a 5" gap', "two\nlines", "a\tb", "€"]
    rows = [[*rows[0], "note"], *([*row, random.choice(notes)] for row in rows[1:])]
    order = random.sample(range(len(rows[0])), len(rows[0]))
    rows = [[row[at] for at in order] for row in rows]
    for _ in range(random.randrange(3)):
        rows.insert(random.randrange(len(rows) + 1), random.choice([[], [" "], [""] * len(order)]))
    return random.choice([[], [["Oven trials, week 3; width"]], [["Exported", "2026"], []]]) + rows


@st.composite
def text_files(draw, rows, marks):
    random = draw(st.randoms(use_true_random=True))  # Hypothesis seeds it.
    cells = [[spell(value, *marks, random) for value in row] for row in [HEADER, *rows]]
    text = io.StringIO()
    quoting = random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=random.choice(",;\t"), quoting=quoting, lineterminator="\n")
    writer.writerows(untidy(cells, random))
    content = text.getvalue().removesuffix(random.choice(["", "\n"]))
    content = content.replace("\n", random.choice(["\n", "\r\n", "\r"]))
    encoding = random.choice(["utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32-le"])
    if encoding != "cp1252":
        content = unicodedata.normalize(random.choice(["NFC", "NFD"]), content)
        content = "\ufeff" * (encoding == "utf-32-le" or random.random() < 0.6) + content
    return content.encode(encoding)


def assert_reads_as(path, rows):
    frame = read_runs(path, STUDY)
    assert list(frame.columns) == [*HEADER, "failed"]
    expected = [[float(row[0]), float(row[1]), row[2], row[3]] for row in rows]
    assert frame[HEADER[:4]].to_numpy().tolist() == expected
    responses = [None if math.isnan(y) else y for y in frame["strength"]]
    assert responses == [None if isinstance(row[4], str) else float(row[4]) for row in rows]
    assert frame["failed"].tolist() == [row[4] in ("failed", "NaN") for row in rows]


MARKS = [(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0"), (".", "'")]


@seeded
@given(runs, st.sampled_from(MARKS), st.data())
def test_text_spellings_read_as_their_values(path, rows, marks, data):
    rows = [*rows, TELLING_RUN]
    path.write_bytes(data.draw(text_files(rows, marks)))
    assert_reads_as(path, rows)


@seeded
@given(runs, st.sampled_from(MARKS[:2]), st.data())
def test_a_table_with_nothing_to_settle_it_is_refused_or_read_right(path, rows, marks, data):
    # Three decimals make most of these numbers look like thousands.
    rows = [[x / 1000 if isinstance(x, Decimal) else x for x in row] for row in rows]
    rows.append([Decimal("1.234"), Decimal(7), RESINS[1], SOURCES[1], Decimal("22.500")])
    path.write_bytes(data.draw(text_files(rows, marks)))
    try:
        assert_reads_as(path, rows)
    except FileError as error:
        assert "ambiguous" in str(error)


@settings(seeded, max_examples=15)
@given(runs, st.booleans(), st.randoms(use_true_random=True))
def test_workbooks_read_as_their_values(path, rows, numbers_as_text, random):
    def cell(value):
        is_number = isinstance(value, Decimal) and not numbers_as_text
        return float(value) if is_number else spell(value, ",", "", random)

    rows = [*rows, TELLING_RUN]
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("runs")
    for row in untidy([[cell(value) for value in row] for row in [HEADER, *rows]], random):
        sheet.append(row)
    book.save(path)
    assert_reads_as(path, rows)


@seeded
@given(runs, runs, st.sampled_from(MARKS), st.booleans(), st.data())
def test_appended_rows_read_back_as_pending(path, old, new, marks, with_header, data):
    old = [*old, TELLING_RUN]
    new = [(float(row[0]), float(row[1]) / 3, *row[2:4], "") for row in new]
    path.write_bytes(data.draw(text_files(old, marks)))
    if with_header:
        text = format_rows([HEADER, *new])
    else:
        header, separator, decimal = read_runs_table(path, STUDY, decimal=None, sheet=None).layout
        records = [dict(zip(HEADER, row, strict=True)) for row in new]
        text = format_rows([map(row.get, header) for row in records], separator, decimal)
    path.write_bytes(path.read_bytes() + continuation(path, text))
    assert_reads_as(path, old + new)


labels = st.text("=+-@' ,;\"a1(", min_size=1, max_size=6).map(str.strip).filter(bool)


@seeded
@given(
    st.lists(st.tuples(labels, st.floats(allow_nan=False, allow_infinity=False)), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
)
def test_written_cells_are_no_formulas_and_read_back_the_same(path, rows, separator, mark):
    text = format_rows([("=label", "+x"), *rows], separator, mark)
    for label, _ in csv.reader(io.StringIO(text), delimiter=separator):
        assert label[0] not in "=+-@" or float(label.replace(",", ".")) < 0
    path.write_text(text)
    names, values = map(list, zip(*rows, strict=True))
    for kind in (Text(), Choice(sorted(set(names)))):
        table = read_table(path, {"=label": kind, "+x": Number()})
        assert table.columns == {"=label": names, "+x": values}


@settings(seeded, max_examples=150)
@given(st.binary(max_size=30) | st.text('xy,;\t"\n 1.\0', max_size=30).map(str.encode))
@pytest.mark.filterwarnings("ignore::mufasa_torch.campaign.files.FileWarning")
def test_any_bytes_are_read_or_refused_by_name(path, tail):
    path.write_bytes(b"x,y\n" + tail)
    try:
        table = read_table(path, {"x": Number(), "y": Text()})
    except FileError as error:
        assert str(error).startswith(str(path))
    else:
        assert len(table.columns["x"]) == len(table.columns["y"]) == len(table.rows)
