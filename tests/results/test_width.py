from collections import Counter

import pytest
from support import every_result

from pyhf_eft.results.base import table_of
from pyhf_eft.results.tables import Table


@pytest.mark.parametrize("width", [30, 60, 80, 120])
def test_tables_fit_and_lose_nothing(width):
    results = dict(every_result())
    tables = [table_of(results.pop("summary")), *(table_of([one]) for one in results.values())]
    tables.append(Table("t" * 200, ["a", "b"], [["n" * 150, "1 U 2"]], warnings=["w" * 150]))
    for table in tables:
        text = table.text(width)
        assert max(map(len, text.splitlines())) <= width
        assert set(Counter(table.text()) - Counter(text)) <= set(" -\n")


def test_each_part_of_a_wide_table_says_what_its_rows_are():
    table = Table("t", ["name", "first", "second"], [["a", "[1, 2] U [3, 4]", "x" * 18]])
    assert table.text(30).splitlines() == [
        "t",
        "name  first",
        "----  --------",
        "a     [1, 2] U",
        "      [3, 4]",
        "",
        "name  second",
        "----  " + "-" * 18,
        "a     " + "x" * 18,
    ]
