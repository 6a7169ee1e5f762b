"""s3:// paths, against moto. Every server here has moto as its endpoint, and so no other."""

import gzip
import io
import os
import socket
import uuid
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import functions as F

from harness.certificates import Identity
from harness.monitor import HTTP, Monitor
from harness.observe import eventually, explained
from harness.s3 import S3
from harness.server import Server

SERVER_KEYS = {
    "AWS_ACCESS_KEY_ID": "server-key-id",
    "AWS_SECRET_ACCESS_KEY": "server-secret",
    "AWS_SESSION_TOKEN": "server-session-token",
}
CLIENT_KEYS = {
    "fs.s3a.access.key": "client-key-id",
    "fs.s3a.secret.key": "client-secret",
    "fs.s3a.session.token": "client-session-token",
}


def environment(store, **more):
    return {"AWS_ENDPOINT_URL": store.url, "NO_PROXY": "127.0.0.1", **more}


@pytest.fixture(scope="module")
def store():
    with S3() as store:
        yield store


@pytest.fixture(scope="module")
def other():
    """A second endpoint with the same buckets, for clients to choose."""
    with S3() as other:
        yield other


@pytest.fixture(scope="module")
def server(store):
    with Server("--log-level", "trace", *HTTP, env=environment(store, **SERVER_KEYS)) as server:
        yield server


@pytest.fixture
def bucket(store, other):
    name = f"b{uuid.uuid4().hex[:12]}"
    store.client.create_bucket(Bucket=name)
    for each in (store, other):
        each.requests.clear()
        each.refuses = lambda _: False
    return name


@pytest.fixture
def put(store, bucket):
    return lambda key, body: store.client.put_object(Bucket=bucket, Key=key, Body=body)


def rows(df):
    return sorted(map(tuple, df.collect()))


def signers(store):
    """The key and the region of each request."""
    scopes = (r.headers["Authorization"].split("Credential=")[1].split("/") for r in store.requests)
    return {(scope[0], scope[2]) for scope in scopes}


def parquet(table, **options):
    buffer = io.BytesIO()
    pq.write_table(table, buffer, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("form", "scheme", "options"),
    [
        ("parquet", "s3", {}),
        ("json", "s3a", {"compression": "gzip"}),
        ("csv", "s3a", {"header": True}),
        ("text", "s3", {"compression": "zstd"}),
    ],
)
def test_each_format_is_written_and_read(spark, store, bucket, form, scheme, options):
    df = spark.range(0, 100, 1, 3).selectExpr("concat('é', id) AS value")
    df.write.format(form).options(**options).save(f"{scheme}://{bucket}/out")
    back = spark.read.format(form).options(**options).load(f"{scheme}://{bucket}/out/")
    assert rows(back) == rows(df)
    marker, *parts = store.contents(bucket)
    assert marker == "out/_SUCCESS" and len(parts) == 3
    assert back.inputFiles() == [f"{scheme}://{bucket}/{part}" for part in parts]
    assert signers(store) == {("server-key-id", "us-east-1")}


def test_a_table_goes_to_a_bucket_and_back(spark, read, pg, target, store, bucket):
    pg.execute("CREATE TABLE source AS SELECT n, n::text AS s FROM generate_series(1, 500) n")
    read(dbtable="source").coalesce(1).write.parquet(f"s3a://{bucket}/t")
    [body] = [body for body in store.contents(bucket).values() if body]
    assert pq.read_table(io.BytesIO(body)).num_rows == 500
    target.write(spark.sql(f"SELECT * FROM parquet.`s3a://{bucket}/t`"), "error")
    assert sorted(target.rows()) == [(n, str(n)) for n in range(1, 501)]


def test_save_modes(spark, store, bucket, put):
    path = f"s3://{bucket}/out"
    put("outside", b"kept")
    spark.range(2).write.json(path)
    with pytest.raises(AnalysisException, match=f"PATH_ALREADY_EXISTS.*{path}"):
        spark.range(2).write.json(path)
    spark.range(9).write.mode("ignore").json(path)
    spark.range(2, 3).write.mode("append").json(path)
    assert rows(spark.read.json(path)) == [(0,), (1,), (2,)]
    spark.read.json(path).selectExpr("id + 10 AS id").write.mode("overwrite").json(path)
    assert rows(spark.read.json(path)) == [(10,), (11,), (12,)]
    spark.range(0).write.mode("overwrite").json(path)
    assert spark.read.schema("id LONG").json(path).count() == 0
    with pytest.raises(PySparkException, match="Cannot overwrite all of"):
        spark.range(1).write.mode("overwrite").json(f"s3://{bucket}")
    assert store.contents(bucket)["outside"] == b"kept"
    spark.range(1).write.mode("overwrite").json(f"s3://{bucket}/outside")
    assert rows(spark.read.json(f"s3://{bucket}/outside")) == [(0,)]


def test_partitioned_folders(spark, store, bucket):
    path = f"s3a://{bucket}/by key"
    values = [(1, "a/b"), (2, "50% é+?#"), (3, None), (4, "plain")]
    spark.createDataFrame(values, "n INT, k STRING").write.partitionBy("k").parquet(path)
    assert rows(spark.read.parquet(path)) == values
    assert any(key.startswith("by key/k=a%2Fb/part-") for key in store.contents(bucket))
    writer = spark.createDataFrame([(5, "a/b")], "n INT, k STRING").write.partitionBy("k")
    writer.option("partitionOverwriteMode", "dynamic").mode("overwrite").parquet(path)
    assert rows(spark.read.parquet(path)) == [*values[1:], (5, "a/b")]
    one = spark.read.schema("n INT").option("basePath", path).parquet(f"{path}/k=plain")
    assert rows(one) == [(4, "plain")]


def test_globs_hidden_files_and_folder_markers(spark, bucket, put):
    for key in ["d/a1.csv", "d/a2.csv", "d/b1.csv", "d/_c.csv", "d/.e/f.csv", "d/sub/a3.csv"]:
        put(key, key.encode())
    put("d/z.csv.gz", gzip.compress(b"zipped"))
    put("d/", b"")
    put("d/sub/", b"")

    def found(path, **options):
        return [
            row[0] for row in spark.read.options(**options).csv(f"s3://{bucket}/{path}").collect()
        ]

    assert found("d") == ["d/a1.csv", "d/a2.csv", "d/b1.csv", "zipped"]
    assert found("d/a1.csv") == ["d/a1.csv"]
    assert found("*/{a,b}1.csv") == ["d/a1.csv", "d/b1.csv"]
    assert found("d/s*") == found("d/*/a?.csv") == ["d/sub/a3.csv"]
    assert len(found("", recursiveFileLookup=True, pathGlobFilter="a*")) == 3
    names = spark.read.csv(f"s3://{bucket}/d/b*").select(F.input_file_name())
    assert rows(names) == [(f"s3://{bucket}/d/b1.csv",)]
    with pytest.raises(AnalysisException, match=f"PATH_NOT_FOUND.*s3://{bucket}/d/a"):
        found("d/a")
    with pytest.raises(PySparkException, match="NoSuchBucket"):
        spark.read.csv("s3://no-such-bucket/d").collect()


def test_a_large_file_goes_up_in_parts_and_comes_back_in_ranges(spark, store, bucket):
    df = spark.range(0, 10_000, 1, 1).selectExpr("lpad(string(id), 1000, 'x') AS value")
    df.write.text(f"s3://{bucket}/big")
    assert {r.args["partNumber"] for r in store.requests if "partNumber" in r.args} == {"1", "2"}
    back = spark.read.text(f"s3://{bucket}/big").toArrow()["value"].to_pylist()
    assert back == [str(n).rjust(1000, "x") for n in range(10_000)]


def test_only_the_wanted_parquet_columns_are_fetched(spark, store, bucket, put):
    table = pa.table({"n": range(12_000), "blob": [os.urandom(1000) for _ in range(12_000)]})
    put("f.parquet", parquet(table, row_group_size=5000))
    df = spark.read.parquet(f"s3://{bucket}/f.parquet")
    assert df.agg(F.sum("n")).first()[0] == sum(range(12_000))
    ranges = [request.range.ranges[0] for request in store.requests if request.range]
    assert sum(end - start for start, end in ranges) < 3_000_000
    assert df.toArrow().to_pydict() == table.to_pydict()


@pytest.mark.parametrize("mode", ["overwrite", "append"])
def test_a_failed_query_leaves_the_old_files_and_nothing_else(spark, store, bucket, mode):
    spark.range(3).write.parquet(f"s3://{bucket}/out")
    before = store.contents(bucket)
    failing = spark.range(0, 50_000, 1, 3).selectExpr("1 / (id - 49000) AS x")
    with pytest.raises(PySparkException, match="DIVIDE_BY_ZERO"):
        failing.write.mode(mode).option("maxRecordsPerFile", 5000).parquet(f"s3://{bucket}/out")
    assert store.contents(bucket) == before and not store.uploads(bucket)


@pytest.mark.parametrize(
    "refuses",
    [
        lambda r: "part-00001" in r.path and r.method == "PUT",
        lambda r: "part-00001" in r.path and r.method == "POST" and "uploadId" in r.args,
        lambda r: "delete" in r.args,
    ],
    ids=["a part", "a completion", "deleting"],
)
def test_a_refused_request_leaves_the_old_files_and_nothing_else(spark, store, bucket, refuses):
    spark.range(3).write.parquet(f"s3://{bucket}/out")
    before = store.contents(bucket)
    store.refuses = refuses
    with pytest.raises(PySparkException, match="Access Denied"):
        spark.range(0, 90, 1, 3).write.mode("overwrite").parquet(f"s3://{bucket}/out")
    assert store.contents(bucket) == before and not store.uploads(bucket)


def test_an_interrupted_write_is_never_seen(spark, store, bucket):
    spark.range(3).write.json(f"s3://{bucket}/out")
    before = store.contents(bucket)
    endless = spark.range(10**12).write.mode("overwrite").option("maxRecordsPerFile", 20_000)
    with ThreadPoolExecutor() as pool:
        write = pool.submit(endless.json, f"s3://{bucket}/out")
        try:
            eventually(lambda: store.uploads(bucket))
            assert store.contents(bucket) == before
        finally:
            spark.interruptAll()
        with pytest.raises(PySparkException, match="OPERATION_CANCELED"):
            write.result()
    eventually(lambda: not store.uploads(bucket))
    assert store.contents(bucket) == before


@pytest.mark.parametrize("form", ["parquet", "json"])
@pytest.mark.parametrize("fault", ["refused", "replaced"])
def test_a_failed_request_does_not_pass_for_a_corrupt_file(spark, store, bucket, put, form, fault):
    table = pa.table({"s": [os.urandom(50).hex() for _ in range(6000)]})
    lines = table.to_pandas().to_json(orient="records", lines=True).encode()
    body = parquet(table) if form == "parquet" else lines
    put("f", body)

    def at_the_second_range(request):
        if not request.range or sum(bool(r.range) for r in store.requests) < 2:
            return False
        put("f", body[::-1])
        return fault == "refused"

    store.refuses = at_the_second_range
    reader = spark.read.format(form).schema("s STRING").option("ignoreCorruptFiles", True)
    with pytest.raises(PySparkException, match="Denied" if fault == "refused" else "replaced"):
        reader.load(f"s3://{bucket}/f").collect()


@pytest.mark.parametrize("prefix", ["", "spark.hadoop.", "option"])
def test_a_client_gives_its_own_keys_region_and_endpoint(spark, store, other, bucket, prefix):
    settings = {
        **CLIENT_KEYS,
        "fs.s3a.endpoint": other.address,
        "fs.s3a.connection.ssl.enabled": "false",
        "fs.s3a.path.style.access": "true",
        "fs.s3a.endpoint.region": "eu-west-1",
    }
    options = settings if prefix == "option" else {}
    for key in settings.keys() - options.keys():
        spark.conf.set(prefix + key, settings[key])
    spark.range(2).write.options(**options).csv(f"s3a://{bucket}/out")
    assert spark.read.options(**options).csv(f"s3a://{bucket}/out").count() == 2
    assert signers(other) == {("client-key-id", "eu-west-1")} and not store.requests
    assert not any("server-" in str(request.headers) for request in other.requests)


def test_an_endpoint_is_verified_over_tls(start_server, connect, spark, bucket, put, tmp_path):
    put("f", b"x")
    authority = Identity.self_signed(tmp_path / "authority", "authority")
    identity = authority.issue(tmp_path / "store", "store", extension="subjectAltName=IP:127.0.0.1")
    with S3(identity) as secure:
        env = environment(secure, **SERVER_KEYS, SSL_CERT_FILE=str(authority.certificate))
        assert rows(connect(start_server(env=env)).read.text(f"s3://{bucket}/f")) == [("x",)]
        distrusting = spark.read.options(**CLIENT_KEYS, **{"fs.s3a.endpoint": secure.address})
        with pytest.raises(PySparkException, match="certificate"):
            distrusting.text(f"s3://{bucket}/f").collect()


def test_a_store_that_is_down_and_a_forbidden_file_are_named(spark, store, bucket, put):
    put("f", b"x")
    store.refuses = lambda request: request.path.endswith("/f")
    with pytest.raises(PySparkException, match="Access Denied"):
        spark.read.text(f"s3://{bucket}/f").collect()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        options = {**CLIENT_KEYS, "fs.s3a.endpoint": f"http://127.0.0.1:{deaf.getsockname()[1]}"}
        with pytest.raises(PySparkException, match=f"s3://{bucket}/f: Connection refused"):
            spark.read.options(**options).text(f"s3://{bucket}/f").collect()


def test_settings_for_one_bucket_win(spark, store, bucket):
    for key, value in CLIENT_KEYS.items():
        spark.conf.set(key, value)
    spark.conf.set(f"fs.s3a.bucket.{bucket}.access.key", "bucket-key-id")
    spark.conf.set(f"fs.s3a.bucket.{bucket}.encryption.algorithm", "AES256")
    spark.range(1).write.csv(f"s3a://{bucket}/out")
    assert signers(store) == {("bucket-key-id", "us-east-1")}
    begun = [request for request in store.requests if "uploads" in request.args]
    assert {r.headers["x-amz-server-side-encryption"] for r in begun} == {"AES256"}


def test_anonymous_requests_are_not_signed(spark, store, bucket):
    store.client.put_object(Bucket=bucket, Key="f", Body=b"open", ACL="public-read")
    provider = "org.apache.hadoop.fs.s3a.AnonymousAWSCredentialsProvider"
    spark.conf.set("fs.s3a.aws.credentials.provider", provider)
    assert rows(spark.read.text(f"s3a://{bucket}/f")) == [("open",)]
    assert not any("Authorization" in request.headers for request in store.requests)


def test_the_servers_keys_go_only_to_its_own_endpoint(spark, store, other, bucket, put):
    put("f", b"x")
    with pytest.raises(PySparkException, match="only to its own endpoint"):
        spark.read.option("fs.s3a.endpoint", other.url).text(f"s3://{bucket}/f").collect()
    assert not other.requests
    assert spark.read.option("fs.s3a.endpoint", store.url).text(f"s3://{bucket}/f").count() == 1


def test_missing_credentials_are_an_error_before_any_request(start_server, connect, store, bucket):
    spark = connect(start_server(env=environment(store, AWS_METADATA_ENDPOINT=store.url)))
    with pytest.raises(PySparkException, match="no credentials for the bucket"):
        spark.read.text(f"s3://{bucket}/f").collect()
    with pytest.raises(PySparkException, match="no credentials for the bucket"):
        spark.range(1).write.csv(f"s3://{bucket}/f")
    assert not store.requests


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("s3a://id:client-secret@b/f", {}, "must go on with a bucket's name"),
        ("s3:///f", {}, "must go on with a bucket's name"),
        ("s3://b/a\nb", {}, "control character"),
        ("s3://b/f", {"fs.s3a.access.key": "id"}, "Both fs.s3a.access.key and"),
        ("s3://b/f", {**CLIENT_KEYS, "fs.s3a.session.token": "a\nb"}, "printable ASCII"),
        ("s3://b/f", {"fs.s3a.endpoint.region": "a/b"}, "region must be a name"),
        ("s3://b/f", {"fs.s3a.endpoint": "ftp://127.0.0.1"}, "must be a host"),
        ("s3://b/f", {"fs.s3a.assumed.role.arn": "x"}, "does not support the setting"),
        ("s3://b/f", {"fs.s3a.encryption.algorithm": "CSE-KMS"}, "does not support S3 encryption"),
        ("s3://b/f", {"fs.s3a.aws.credentials.provider": "Mine"}, "provider Mine"),
    ],
)
def test_bad_paths_and_settings_are_named(spark, store, bucket, path, options, message):
    with pytest.raises(PySparkException, match=message) as failure:
        spark.read.options(**options).text(path).collect()
    assert "client-secret" not in str(failure.value) and not store.requests


def test_the_operator_chooses_buckets_and_endpoints(start_server, connect, store, other, bucket):
    def session(*flags):
        flags = ("--allow-folder", f"s3://{bucket}/open", *flags)
        return connect(start_server(*flags, env=environment(store, **SERVER_KEYS)))

    spark, elsewhere = session(), {**CLIENT_KEYS, "fs.s3a.endpoint": other.url}
    for path in [f"{bucket}/opener", f"{bucket}/open/../x", f"{bucket}/*", "another/open"]:
        with pytest.raises(PySparkException, match="--allow-folder"):
            spark.read.text(f"s3a://{path}").collect()
        with pytest.raises(PySparkException, match="--allow-folder"):
            spark.range(1).write.csv(f"s3a://{path}")
    with pytest.raises(PySparkException, match=f"{other.address}.*--allow-host"):
        spark.read.options(**elsewhere).text(f"s3a://{bucket}/open").collect()
    assert not store.requests and not other.requests
    spark.range(2).write.csv(f"s3a://{bucket}/open/t")
    reader = session("--allow-host", other.address).read.options(**elsewhere)
    assert reader.csv(f"s3://{bucket}/open/*").count() == 2


@pytest.mark.parametrize("keys", [{}, CLIENT_KEYS], ids=["server", "client"])
def test_secrets_are_in_no_plan_log_or_error(spark, server, store, bucket, put, keys):
    put("f", b"x")
    for key, value in keys.items():
        spark.sql(f"SET {key}={value}")
    df = spark.read.options(**keys).csv(f"s3://{bucket}/f")
    shown = explained(df) + str(spark.sql("SET").collect())
    store.refuses = lambda _: True
    with pytest.raises(PySparkException, match=r"Access Denied \(AccessDenied\)") as failure:
        df.collect()
    shown += str(failure.value) + server.log() + Monitor(server).get()[1]
    assert not [s for s in [*SERVER_KEYS.values(), *CLIENT_KEYS.values()] if s in shown]


@pytest.mark.parametrize("key", ["d//x.csv", "d/sub//", "d/_logs//x", "d/./x.csv"])
def test_a_key_that_is_no_path_does_not_fail_its_folder(spark, bucket, put, key):
    put("d/a.csv", b"1\n"), put(key, b"2\n")
    for path in ("d", "d/*.csv"):
        assert rows(spark.read.csv(f"s3://{bucket}/{path}")) == [("1",)]
