"""Functions that take keys, documents and patterns fail clearly on bad ones."""

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as sf

KEY = "0123456789abcdef"


@pytest.mark.parametrize(
    "call",
    [
        f"aes_encrypt('a', '{KEY}!')",
        f"aes_encrypt(array(1), '{KEY}')",
        f"aes_encrypt('a', 'GCM', '{KEY}')",
        f"aes_decrypt('a', '{KEY}')",
    ],
)
def test_an_aes_error_does_not_show_the_key(spark, call):
    with pytest.raises(PySparkException, match="AES|DATATYPE_MISMATCH") as caught:
        spark.range(1).selectExpr(call).collect()
    assert KEY not in str(caught.value)


def test_each_row_is_encrypted_with_its_own_vector(spark):
    rows = spark.range(100).selectExpr(f"aes_encrypt(string(id * 0), '{KEY}')").collect()
    assert len({bytes(row[0]) for row in rows}) == 100


def test_xml_entities_are_not_resolved(spark, tmp_path):
    (tmp_path / "private").write_text("private")
    xml = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "private").as_uri()}">]><a>&e;</a>'
    with pytest.raises(PySparkException, match="DTD"):
        spark.range(1).select(sf.xpath_string(sf.lit(xml), sf.lit("a"))).collect()


def test_a_deep_document_is_read(spark):
    xml = "concat(repeat('<a>', 50000), 'x', repeat('</a>', 50000))"
    assert spark.sql(f"SELECT xpath_int({xml}, 'count(//a)')").first()[0] == 50000


def test_a_deep_xpath_is_refused(spark):
    with pytest.raises(PySparkException, match="nested"):
        spark.sql("SELECT xpath_int('<a/>', repeat('(', 50000))").collect()


def test_a_pattern_that_backtracks_without_end_is_an_error(spark):
    with pytest.raises(PySparkException, match="backtracks too much"):
        spark.sql(r"SELECT repeat('a', 60) RLIKE r'^(a|aa)+\1b'").collect()
