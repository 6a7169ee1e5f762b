"""Runs the examples in the installed PySpark's docstrings.

A name such as `DataFrame.agg` or `functions.abs` is within `pyspark.sql`. One that starts with `pandas.`
is within `pyspark`.
"""

import doctest
import inspect
import os
import pkgutil
import sys
from typing import Any

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE | doctest.IGNORE_EXCEPTION_DETAIL


def _owner(name: str) -> Any:
    return pkgutil.resolve_name(
        f"pyspark.{name}" if name.startswith("pandas.") else f"pyspark.sql.{name}"
    )


def names_in(owner: str) -> list[str]:
    """The public members that have examples."""
    members = vars(_owner(owner)).items()
    return [
        f"{owner}.{name}"
        for name, it in members
        if name[0] != "_" and ">>>" in (inspect.getdoc(it) or "")
    ]


def failures(name: str, spark: Any) -> str:
    """The report on the examples that fail, which is empty if none does."""
    owner_name, _, member = name.rpartition(".")
    owner = _owner(owner_name)
    module = owner if inspect.ismodule(owner) else sys.modules[owner.__module__]
    scope = {**vars(getattr(module, "builtin", module)), "spark": spark}
    if name.startswith("pandas."):
        import numpy
        import pandas
        import pyspark.pandas

        scope |= {"np": numpy, "pd": pandas, "ps": pyspark.pandas, "path": os.getcwd()}
    text = inspect.getdoc(inspect.getattr_static(owner, member)) or ""
    examples = doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
    report: list[str] = []
    result = doctest.DocTestRunner(optionflags=FLAGS, verbose=False).run(
        examples, out=report.append
    )
    return "".join(report) if result.attempted else "No example ran."
