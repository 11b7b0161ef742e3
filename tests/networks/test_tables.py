"""Quotation marks, merged cells and truth values in tables."""

import csv
from itertools import groupby
from operator import itemgetter

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pymc_rare.networks import max_flow, read_csv
from pymc_rare.networks.delimited import DelimitedText
from pymc_rare.networks.rows import Shape

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
reuses_its_file = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "pipes.csv").write_text(content, "utf-8")
        return list(read_csv(tmp_path / "pipes.csv", **options).edges(data=True))

    return read


@pytest.fixture
def read_sheet(tmp_path):
    def read(rows, *merged):
        book = openpyxl.Workbook()
        sheet = book.create_sheet("Pipes & pumps")
        for row in rows:
            sheet.append(row)
        for block in merged:
            sheet.merge_cells(block)
        book.save(tmp_path / "pipes.xlsx")
        return list(read_csv(tmp_path / "pipes.xlsx").edges(data=True))

    return read


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ('from,to,name\na,b,main\nb,c,"Old lane\nc,a,yard\n', 3),
        ('from,to,name\na,b,"Old lane', 2),
        ('from,to,name\na,b,"Old lane\nc,a,"yard"\n', 2),
        ('from,to,name\na,b,"Old lane\nc,a,pipe 12"\n', 2),
        ('from;to;name\na;b;"\nc;a;"\n', 2),
        ('from, to, name\na, b, "Old lane\nc, d, pipe 12"\n', 2),
        ('from,to,name\na,b,"Old lane\nb,a"\nb,c,x\n', 2),
        ('from,to,name,note\na,b,"two\nlines","open\nc,a,x,y\n', 3),
        ('from,to,name,note\na,b,"Old lane,12,"x"\n', 2),
        ('from,name,to,note\na,x,"b\nc,y",d\n', 2),
        ('from,to,name,note\na, b, "x\nc, d, y\ne, f, z"\n', 2),
        ('Title\nfrom,to,"name\na,b,x\n', 2),
        ('from,to,"name,size\na,b,x,12"\nb,c,y\n', 1),
    ],
)
def test_a_stray_quotation_mark_is_refused_by_its_line(read, text, line):
    with pytest.raises(ValueError, match=f"opens on line {line}\\b"):
        read(text)


@reuses_its_file
@given(st.permutations(["from", "to", "name", "note"]), st.sampled_from(",;\t"), st.data())
def test_two_stray_marks_never_swallow_a_row(read, headings, delimiter, data):
    rows = [[f"{heading}{i}" for heading in headings] for i in range(5)]
    first, last = sorted(data.draw(st.sets(st.integers(0, 4), min_size=2, max_size=2)))
    opening, closing = data.draw(st.tuples(st.integers(0, 3), st.integers(0, 3)))
    rows[first][opening] = '"' + rows[first][opening]
    rows[last][closing] += '"'
    with pytest.raises(ValueError, match=f"opens on line {first + 2}\\b"):
        read("\n".join(map(delimiter.join, [headings, *rows])))


@pytest.mark.parametrize(
    "note",
    [
        "Relined 1990, 2001, 2010, 2020\nsee report",
        "12 Main Street\nSpringfield, Illinois",
        'A 12"" pipe\n\nof cast iron',
        "LINESTRING (" + "512345.678 5412345.678, " * 6000 + "1 1)",
    ],
    ids=len,
)
def test_notes_may_be_long_and_have_several_lines(read, note):
    assert read(f'from,to,note,"Length\n(m)"\na,b,"{note}",5\nb,c,12" main,6\n') == [
        ("a", "b", {"note": note.replace('""', '"'), "length_(m)": 5}),
        ("b", "c", {"note": '12" main', "length_(m)": 6}),
    ]


def test_a_note_that_could_be_a_row_gives_a_warning(read):
    with pytest.warns(UserWarning, match="opens on line 2.*read as a note"):
        assert len(read('from,to,note\na,b,"Relined\nin May, June, July"\n')) == 1


@reuses_its_file
@given(st.lists(st.lists(st.text('a ,"\n', max_size=6).map(str.strip), min_size=2, max_size=2), min_size=1))
def test_what_the_standard_library_writes_is_read_back(tmp_path, rows):
    with open(tmp_path / "a.csv", "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([["x", "y"], *rows])
    # With its key beyond all cells, no line of a cell looks like a row.
    found = DelimitedText("a", (tmp_path / "a.csv").read_text()[:-1]).rows_under(1, ",", Shape(2, [99]))
    assert [row.cells for row in found] == rows


@pytest.mark.parametrize("words", ["TRUE FALSE", "True false", "WAHR FALSCH", "VRAI FAUX", "1 FALSE", "TRUE 0"])
def test_truth_values(read, words):
    text = "from,to,lined\na,b,{}\nb,c,{}\nc,d,\n".format(*words.split())
    first, second, third = (own.get("lined") for *_, own in read(text))
    assert first is True and second is False and third is None
    assert [own.get("lined") for *_, own in read(text, text="lined")] == [*words.split(), None]


def test_truth_values_among_other_things(read):
    with pytest.warns(UserWarning, match="row 3: 'partly' stays text"):
        assert read("from,to,lined\na,b,FALSE\nb,c,partly\n")[0][2] == {"lined": False}
    with pytest.raises(ValueError, match="row 3: 'FALSE'.*not a number"):
        read("from,to,size\na,b,12\nb,c,FALSE\n")
    assert read("from,to,name,soil\nTRUE,b,FALSE,SAND\n") == [("TRUE", "b", {"name": "FALSE", "soil": "SAND"})]


def test_a_one_way_without_a_direction_gives_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("from,to,one_way\na,b,FALSE\nb,c,TRUE\n")
    with pytest.warns(UserWarning, match=r"\('b', 'c'\) names no direction"):
        max_flow(read_csv(tmp_path / "a.csv"), [1, 1], "a", "c")


@pytest.mark.parametrize("row", [["#REF!", "b", 1], ["a", "b", "#DIV/0!"], ["#NAME?"], ["a", "b", "#WERT!"]])
def test_a_failed_formula_is_refused(read_sheet, row):
    with pytest.raises(ValueError, match="row 2: .* is a formula that failed"):
        read_sheet([["from", "to", "size"], row])


def test_merged_cells_fill_all_their_rows(read_sheet):
    rows = [["Pipes"], ["from", "to", "least", "most", "lined"], ["a", "b", 5, None, False], [None, "c"], ["c", "d", 1]]
    own = {"least": 5, "most": 5, "lined": False}
    assert read_sheet(rows, "A1:E1", "A3:A4", "C3:D4", "E3:E5") == [
        ("a", "b", own),
        ("a", "c", own),
        ("c", "d", {"least": 1, "lined": False}),
    ]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.lists(st.tuples(st.sampled_from("ab"), st.booleans(), st.integers(1, 2)), min_size=1, max_size=6))
def test_merging_equal_cells_changes_nothing(read_sheet, pipes):
    rows = [[None, start, f"n{i}", lined, size] for i, (start, lined, size) in enumerate(pipes)]
    blocks = []
    for letter, column in zip("BDE", zip(*pipes, strict=True), strict=True):
        for _, run in groupby(enumerate(column, 3), key=itemgetter(1)):
            numbers = [number for number, _ in run]
            blocks.append(f"{letter}{numbers[0]}:{letter}{numbers[-1]}")
    found = read_sheet([[], [None, "from", "to", "lined", "size"], *rows], *blocks)
    assert sorted(found) == sorted((a, b, {"lined": lined, "size": size}) for _, a, b, lined, size in rows)


def test_merged_cells_invent_no_edge(read_sheet):
    header = ["from", "to", "size"]
    assert len(read_sheet([header, ["a", "b", 5], [], ["b", "c", 6]], "A2:A3", "B2:B3", "C2:C3")) == 2
    with pytest.raises(ValueError, match="row 2: an edge needs both its ends"):
        read_sheet([header, ["North"], ["a", "b", 5]], "A2:C2")
    with pytest.raises(ValueError, match="row 2: an edge needs both its ends"):
        read_sheet([header, [None, None, 1], ["a", "b", 5]], "A1:A2", "B1:B2")


def test_a_row_whose_ends_are_both_merged_from_above_gives_a_warning(read_sheet):
    rows = [["from", "to", "note"], ["a", "b", "Relined,"], [None, None, "see report"]]
    with pytest.warns(UserWarning, match="row 3: both its ends are merged"):
        assert len(read_sheet(rows, "A2:A3", "B2:B3")) == 2


@pytest.mark.parametrize("slip", ["Well", "well.", "ｗｅｌｌ"])
def test_two_spellings_of_a_node_give_a_warning(read, slip):
    with pytest.warns(UserWarning, match=f"'well' and '{slip}' were read as two nodes"):
        read(f"from,to\nwell,mill\nmill,{slip}\n")


def test_an_error_quotes_only_the_start_of_a_long_cell(read):
    with pytest.raises(ValueError, match="is not a number") as caught:
        read('from,to,size\na,b,"' + "1," * 10_000 + '"\n')
    assert len(str(caught.value)) < 300
