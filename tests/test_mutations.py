"""The table of mutations fits the source."""

from mutations import MUTATIONS, ROOT


def test_each_old_text_occurs_exactly_once():
    counts = {m.name: (ROOT / "pymc_rare" / m.file).read_text("utf-8").count(m.old) for m in MUTATIONS}
    assert {name: count for name, count in counts.items() if count != 1} == {}
    assert len(counts) == len(MUTATIONS)
    assert all((ROOT / "tests" / m.tests.split()[0]).exists() for m in MUTATIONS)
