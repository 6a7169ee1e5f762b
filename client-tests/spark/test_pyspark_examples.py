"""The examples in the installed PySpark's docstrings print what they say they print."""

from pathlib import Path

import pytest

from harness import examples

NAMES = (Path(__file__).parents[1] / "cases/examples.list").read_text().splitlines()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in NAMES if name and not name.startswith("#")])
def test_example(spark, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    report = examples.failures(name, spark)
    assert not report, report
