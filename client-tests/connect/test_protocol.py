"""proto/ agrees with the descriptors of the installed PySpark."""

import subprocess
import sys

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FieldDescriptor
from pyspark.sql.connect.proto import base_pb2

from harness import REPOSITORY

# Fields numbered above this hold forms of SQL that have no message in Spark's protocol.
LAST_SPARK_FIELD = 10_000
# Newer than the installed client. test_core.py checks it with the one that sends it.
NEWER = "spark.connect.Relation.zip"
SERVICE = "spark.connect.SparkConnectService"


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    output = tmp_path_factory.mktemp("proto") / "descriptors"
    options = ["-I.", "--include_imports", f"--descriptor_set_out={output}"]
    command = [sys.executable, "-m", "grpc_tools.protoc", *options, "spark/connect/base.proto"]
    subprocess.run(command, cwd=REPOSITORY / "proto", check=True)
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString(output.read_bytes()).file:
        pool.Add(file)
    return pool.FindServiceByName(SERVICE)


def shape(field, as_bytes=False):
    oneof = field.containing_oneof and field.containing_oneof.name
    if as_bytes:
        return field.name, field.is_repeated, oneof
    named = field.message_type or field.enum_type
    return field.name, field.is_repeated, oneof, field.type, named and named.full_name


def differences(ours, theirs, seen):
    if ours.full_name in seen:
        return
    seen.add(ours.full_name)
    for field in (field for field in ours.fields if field.number <= LAST_SPARK_FIELD):
        other = theirs.fields_by_number.get(field.number)
        if not other and field.full_name == NEWER:
            continue
        # `bytes` stands for a message that is not served.
        as_bytes = other and other.message_type and field.type == FieldDescriptor.TYPE_BYTES
        if not other or shape(field, as_bytes) != shape(other, as_bytes):
            yield f"{field.full_name}: {shape(field)} is {other and shape(other)} in Spark"
        elif field.message_type:
            yield from differences(field.message_type, other.message_type, seen)
        elif field.enum_type:
            numbered = [{v.number: v.name for v in f.enum_type.values} for f in (field, other)]
            if numbered[0] != numbered[1]:
                yield f"{field.enum_type.full_name}: {numbered[0]} is {numbered[1]} in Spark"


def test_every_message_is_declared_as_spark_declares_it(ours):
    theirs = base_pb2.DESCRIPTOR.pool.FindServiceByName(SERVICE).methods_by_name
    seen, found = set(), []
    for method in ours.methods:
        found += differences(method.input_type, theirs[method.name].input_type, seen)
        found += differences(method.output_type, theirs[method.name].output_type, seen)
    assert found == []
    assert {"spark.connect.Relation", "spark.connect.Expression.Literal"} <= seen


@pytest.mark.parametrize("name", ["Relation", "Expression", "Command", "DataType", "Catalog"])
def test_every_kind_of_plan_is_declared_so_that_errors_can_name_it(ours, name):
    def variants(pool):
        message = pool.FindMessageTypeByName(f"spark.connect.{name}")
        return {field.name for field in message.fields if field.containing_oneof}

    assert variants(base_pb2.DESCRIPTOR.pool) <= variants(ours.file.pool)
