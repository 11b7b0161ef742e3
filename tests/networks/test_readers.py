import importlib.util
from pathlib import Path

import pytest

from pymc_rare.networks import read_csv, read_epanet

EDGES = "id,from,to,capacity,note\n1,007,Łódź,1.5,old\n2,007,Łódź,1200.25,\n3,Łódź,7,3,x\n"
NODES = "id,demand\n007,0\n7,2.5\nŁódź,\nspare,1\n"


def contents(graph):
    return list(graph.nodes(data=True)), list(graph.edges(keys=True, data=True))


@pytest.fixture
def read(tmp_path):
    def read(edges=EDGES, nodes=NODES, saved="utf-8", **options):
        for name, text in (("edges", edges), ("nodes", nodes)):
            (tmp_path / f"{name}.csv").write_bytes(text.encode(saved))
        return contents(read_csv(tmp_path / "edges.csv", tmp_path / "nodes.csv", **options))

    return read


def test_a_clean_file(read):
    assert read() == (
        [("007", {"demand": 0}), ("7", {"demand": 2.5}), ("Łódź", {}), ("spare", {"demand": 1})],
        [
            ("007", "Łódź", "1", {"capacity": 1.5, "note": "old"}),
            ("007", "Łódź", "2", {"capacity": 1200.25}),
            ("7", "Łódź", "3", {"capacity": 3, "note": "x"}),
        ],
    )


@pytest.mark.parametrize("saved", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings(read, saved):
    assert read(saved=saved) == read()


def test_a_legacy_code_page_must_be_named(read):
    with pytest.raises(ValueError, match="nodes.csv, row 4.*encoding="):
        read(saved="cp1250")
    assert read(saved="cp1250", encoding="cp1250") == read()


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
        lambda text: text.replace(",", " , ").replace("\n", "\r"),
        lambda text: text.replace("id,", "ID,").replace("from,to,capacity", "Source,Target,Capacity"),
        lambda text: "Grid export, 2024\n\n" + text.replace("\n", ",,\n\n,,,\n"),
        lambda text: text.replace("007", '="007"').replace("1200.25", '"1,200.25"'),
        lambda text: text.replace("Łódź,7", "Łódź\0,7"),
        lambda text: text + "# checked\n" + text.split("\n")[0],
    ],
)
def test_files_as_people_save_them(read, change):
    assert read(change(EDGES), change(NODES)) == read()


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (EDGES.replace("1.5", "1.5 MW"), "row 2: '1.5 MW' in the column 'capacity' is not a number"),
        (EDGES.replace("1.5", "1,5"), "row 2: it has 6 cells"),
        (EDGES.replace("3,Łódź,7", "3,Łódź,8"), "row 4: the node '8' is not in nodes.csv"),
        (EDGES.replace("2,007", "1,007"), "row 3: the edge id '1' is used twice"),
        (EDGES + "Total,,,1204.75,\n", "row 5: an edge needs both its ends"),
        (EDGES.replace("old", '"old'), "row 2: a quotation mark is not closed"),
        ("from;to;capacity\n007;7;1.200\n", r"row 2: '1.200' could be 1.2 or 1200.0. Pass decimal="),
        ("a,b\n1,2\n", "no header row with the columns from"),
        ("", "It is empty"),
    ],
)
def test_errors_name_the_row_and_the_cause(read, edges, message):
    with pytest.raises(ValueError, match=message):
        read(edges)


def test_epanet(tmp_path):
    path = Path(importlib.util.find_spec("wntr").origin).parent / "library" / "networks" / "Net3.inp"
    graph = read_epanet(path)
    assert (len(graph), len(graph.edges), graph.nodes["River"]["type"]) == (97, 119, "Reservoir")
    (tmp_path / "wide.inp").write_text(path.read_text(), encoding="utf-16")
    assert contents(read_epanet(tmp_path / "wide.inp")) == contents(graph)
    (tmp_path / "other.inp").write_text("from,to\n1,2\n")
    with pytest.raises(ValueError, match="other.inp"):
        read_epanet(tmp_path / "other.inp")
