"""The examples in the installed PySpark's docstrings print what they say they print."""

import doctest
import inspect
import sys
from pathlib import Path

import pyspark.sql
import pytest

NAMES = (Path(__file__).parents[1] / "cases/examples.list").read_text().splitlines()
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE | doctest.IGNORE_EXCEPTION_DETAIL


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in NAMES if name and not name.startswith("#")])
def test_example(spark, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    owner_name, member = name.split(".")
    owner = getattr(pyspark.sql, owner_name)
    module = owner.builtin if owner_name == "functions" else sys.modules[owner.__module__]
    text = inspect.getdoc(vars(owner)[member])
    scope = {**vars(module), "spark": spark}
    examples = doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
    report = []
    result = doctest.DocTestRunner(optionflags=FLAGS, verbose=False).run(
        examples, out=report.append
    )
    assert result.attempted > 0
    assert result.failed == 0, "".join(report)
