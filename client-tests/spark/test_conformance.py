"""Every case in cases/ gets the answer that Apache Spark gave."""

import pytest

from harness import conformance


def every_case():
    for group in conformance.groups():
        answers = conformance.recorded(group)
        for line, source in conformance.cases(group).items():
            yield pytest.param(source, answers.get(source), id=f"{group}:{line}")


@pytest.fixture(scope="module")
def tables(postgres):
    with conformance.load_fixture(postgres) as pg:
        yield pg


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("source", "want"), list(every_case()))
def test_answers_as_spark_does(spark, tables, tmp_path, source, want):
    assert want is not None, f"No answer is recorded for {source}"
    got, message = conformance.answer(source, conformance.vocabulary(spark, tables, tmp_path))
    if not conformance.agrees(got, message, want):
        pytest.fail(f"{source}\nwant {want}\ngot  {got}\n{message}", pytrace=False)
