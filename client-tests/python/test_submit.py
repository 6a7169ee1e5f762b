"""`sparkgres submit` runs classic jobs as they are. This runs with every version of PySpark."""

import os
import signal
import subprocess
import sys
import textwrap
import zipfile
from pathlib import Path

import pytest

from harness import REPOSITORY
from harness.server import binary

EXAMPLES = REPOSITORY / "docs/examples"
SESSION = "from pyspark.sql import SparkSession\nspark = SparkSession.builder.getOrCreate()\nsc = spark.sparkContext\n"


class Submitter:
    def __init__(self, folder):
        self.folder = folder
        (folder / "tmp").mkdir()
        inherited = {
            k: v for k, v in os.environ.items() if not k.startswith(("SPARK", "PYTHONPATH"))
        }
        self.env = inherited | {"PYSPARK_PYTHON": sys.executable, "TMPDIR": str(folder / "tmp")}

    def job(self, code):
        (self.folder / "job.py").write_text(textwrap.dedent(code))
        return "job.py"

    def start(self, *arguments, program=None):
        command = [program] if program else [binary(), "submit"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([*command, *arguments], cwd=self.folder, env=self.env, **pipes)

    def output(self, *arguments, **how):
        run = self.start(*arguments, **how)
        output, errors = run.communicate(timeout=100)
        assert run.returncode == 0, errors
        return output

    def check(self, code, *flags):
        """Runs a job that has `spark` and `sc`, and makes assertions of its own."""
        assert self.output(
            *flags, self.job(f"{SESSION}{textwrap.dedent(code)}\nprint('done')")
        ).endswith("done\n")

    def leftovers(self):
        mark = f"TMPDIR={self.folder}/tmp".encode()
        running = []
        for path in Path("/proc").glob("[0-9]*/environ"):
            try:
                running += [path] * (mark in path.read_bytes())
            except OSError:
                continue
        return running + list((self.folder / "tmp").iterdir())


@pytest.fixture
def submit(tmp_path_factory):
    return Submitter(tmp_path_factory.mktemp("job"))


@pytest.fixture
def url(pg, jdbc):
    pg.execute(
        "CREATE TABLE customers AS SELECT id, (ARRAY['FR', 'JP', 'PE'])[id % 3 + 1] AS country "
        "FROM generate_series(1, 99) id"
    )
    return f"{jdbc['url']}?user={jdbc['user']}&password={jdbc['password']}"


def test_the_tutorial_runs_in_core_clients(submit, url):
    output = submit.output(EXAMPLES / "tutorial.py", url)
    assert output.startswith("Customers has 4 partitions\n")
    assert "|Elsewhere|   33|\n|   France|   33|\n|    Japan|   33|" in output
    assert submit.leftovers() == []


def test_a_job_with_sql_context_runs_in_core_clients(submit, url, pg):
    (submit.folder / "visits.txt").write_text("# page,views\n/home,3\n/about,1\n\n/home,4\n")
    assert submit.output(EXAMPLES / "sql_context.py", url, "visits.txt") == "['/about', '/home']\n"
    assert pg.execute("TABLE page_views ORDER BY 1").fetchall() == [("/about", 1), ("/home", 7)]


def test_partitions_are_written_through_psycopg(submit, url, pg):
    pg.execute("CREATE TABLE seen (id int PRIMARY KEY, country text)")
    for name in ("host", "port", "user", "password"):
        submit.env[f"PG{name.upper()}"] = str(getattr(pg.info, name))
    submit.env["PGDATABASE"] = pg.info.dbname
    submit.output(EXAMPLES / "own_connection.py", url)
    counts = pg.execute("SELECT country, count(*) FROM seen GROUP BY 1 ORDER BY 1").fetchall()
    assert counts == [("FR", 33), ("JP", 33)]


def test_the_everyday_rdd_calls(submit):
    submit.check("""
        import dataclasses, pytest
        from pyspark import RDD, Row

        @dataclasses.dataclass
        class Point:
            x: int

        numbers = sc.parallelize(range(5000), 3)
        assert isinstance(numbers, RDD) and numbers.getNumPartitions() == 3
        assert numbers.collect() == list(range(5000)) and numbers.count() == 5000
        assert numbers.mapPartitions(lambda it: [len(list(it))]).collect() == [1666, 1667, 1667]
        assert numbers.filter(lambda n: n % 2000 == 1).flatMap(lambda n: [n, -n]).take(3) == [1, -1, 2001]
        assert numbers.map(Point).first() == Point(0)
        assert numbers.filter(lambda n: n < 0).isEmpty() and not numbers.isEmpty()
        assert sc.parallelize([1], 4).getNumPartitions() == 4 and sc.emptyRDD().collect() == []
        assert spark.range(10**12).rdd.map(lambda row: row.id).take(2) == [0, 1]
        assert spark.range(9).repartition(5).rdd.getNumPartitions() == 5

        pairs = sc.parallelize([("a", None), ("b", 2.5)])
        assert pairs.toDF().dtypes == [("_1", "string"), ("_2", "double")]
        assert pairs.toDF(["k", "v"]).collect() == [Row(k="a", v=None), Row(k="b", v=2.5)]
        assert spark.createDataFrame(pairs, "k string, v float").dtypes[1] == ("v", "float")
        assert spark.createDataFrame(sc.parallelize([1]), "int").collect() == [Row(value=1)]
        assert sc.parallelize([{"b": 1, "a": [2]}]).toDF().first() == Row(a=[2], b=1)
        assert spark.createDataFrame(sc.emptyRDD(), "n int").count() == 0
        assert spark.range(2).toJSON().collect() == ['{"id":0}', '{"id":1}']

        with pytest.raises(Exception, match="(?s)job.py.*ZeroDivisionError"):
            numbers.foreach(lambda n: 1 / n)
        with pytest.raises(Exception, match="StopIteration"):
            numbers.map(lambda n: next(iter([]))).count()
        with pytest.raises(ValueError, match="RDD is empty"):
            sc.emptyRDD().first()
        with pytest.raises(Exception, match="RDD.reduceByKey: .*groupBy"):
            pairs.reduceByKey(max)
        for owner in (sc, spark):
            with pytest.raises(Exception, match="_jvm: there is no JVM"):
                owner._jvm.org
    """)


def test_json_is_read_from_an_rdd(submit):
    submit.check(r"""
        import pytest
        texts = sc.parallelize(['{"a":\n 1}', {"a": 2.5, "b": ["é\n"]}], 2)
        frame = spark.read.option("multiLine", True).json(texts)
        assert frame.dtypes == [("a", "double"), ("b", "array<string>")]
        assert frame.collect() == [(1, None), (2.5, ["é\n"])]
        assert spark.read.json(texts, "b array<string>").count() == 2
        assert spark.read.json(sc.emptyRDD()).collect() == []
        with pytest.raises(Exception, match="csv.rdd.: .*from_csv"):
            spark.read.csv(texts)
    """)


def test_an_error_of_the_database_is_py4js_in_core_clients(submit, jdbc):
    submit.check(f"""
        import pytest
        from py4j.protocol import Py4JJavaError
        with pytest.raises(Py4JJavaError) as raised:
            spark.read.format("jdbc").load(query="SELECT 1 / 0 AS n", **{jdbc}).collect()
        assert "division by zero" in raised.value.java_exception.getMessage()
    """)


def test_the_context_is_a_view_of_the_session(submit):
    submit.check("""
        import pytest, threading, time
        from pyspark import SparkContext
        from pyspark.errors import AnalysisException
        from pyspark.sql import DataFrame

        assert isinstance(spark, SparkSession) and isinstance(spark.range(1), DataFrame)
        assert SparkContext.getOrCreate() is sc and SparkSession(sc) is spark
        assert (sc.appName, sc.master, sc.version) == ("job.py", "local[*]", spark.version)
        assert sc.applicationId == sc.getConf().get("spark.app.id")
        sc._jsc.hadoopConfiguration().set("fs.s3a.endpoint", "there")
        assert spark.conf.get("spark.hadoop.fs.s3a.endpoint") == "there"
        with pytest.raises(AnalysisException, match="PATH_NOT_FOUND"):
            spark.read.csv("absent.csv")

        errors = []
        def endless():
            sc.setJobGroup("night, and day", "")
            errors.append(pytest.raises(Exception, spark.range(10**15).selectExpr("sum(id % 3)").collect))
        thread = threading.Thread(target=endless)
        thread.start()
        while thread.is_alive():
            sc.cancelJobGroup("night, and day")
            time.sleep(0.05)
        assert errors[0].match("OPERATION_CANCELED")

        sc.stop()
        spark.stop()
        assert SparkSession.builder.appName("again").getOrCreate().sparkContext.appName == "again"
    """)


def test_flags_become_settings_and_files(submit):
    folder = submit.folder
    (folder / "lib").mkdir()
    (folder / "lib/single.py").write_text("WORD = 'single'")
    (folder / "lib/late.py").write_text("WORD = 'late'")
    (folder / "lib/data.txt").write_text("data")
    (folder / "beside.py").write_text("def word(): return 'beside'")
    (folder / "job.conf").write_text("# comment\nspark.a  file\nspark.b=file\nspark.c: x=y z\n")
    with zipfile.ZipFile(folder / "lib/package.zip", "w") as archive:
        archive.writestr("zipped/__init__.py", "WORD = 'zipped'")
    flags = """--master yarn --deploy-mode cluster --name nightly --conf spark.b=flag --properties-file
        job.conf --py-files lib/single.py,lib/package.zip --files lib/data.txt#renamed.txt --jars a.jar
        --packages org.postgresql:postgresql:42.7.3 --driver-memory 1g --executor-memory 2g --queue root
        --num-executors 2 --executor-cores 2 --driver-class-path a.jar --driver-java-options -Dx=y"""
    job = submit.job("""
        import sys, beside, single, zipped
        from pyspark import SparkConf, SparkContext, SparkFiles

        sc = SparkContext(conf=SparkConf().set("spark.a", "job"))
        sc.addPyFile("lib/late.py")

        def words(_):
            import late
            return [beside.word(), single.WORD, zipped.WORD, late.WORD, open(SparkFiles.get("renamed.txt")).read()]

        print(sys.argv[1:], sc.appName, sc.master, [sc.getConf().get(f"spark.{key}") for key in "abc"])
        print(*words(0), *sc.parallelize([0], 1).flatMap(words).collect())
    """)
    (folder / "spark-submit").symlink_to(binary())
    output = submit.output(
        *flags.split(), job, "--name", "own", "-h", program=folder / "spark-submit"
    )
    assert output.splitlines() == [
        "['--name', 'own', '-h'] nightly yarn ['job', 'flag', 'x=y z']",
        " ".join(2 * ["beside single zipped late data"]),
    ]
    assert submit.leftovers() == []


def test_the_private_server_is_closed_to_others(submit):
    submit.check("""
        import os, pytest
        from pyspark.sql.connect.session import SparkSession as Plain

        with pytest.raises(Exception, match="(?i)token|unauthenticated"):
            Plain.builder.remote(f"sc://localhost:{spark.client._builder._port}").create().range(1).count()
        token = dict(spark.client._builder.metadata())["authorization"].split()[1]
        seen = sc.parallelize([0], 1).map(lambda _: str(os.environ)).first()
        assert token not in seen + str(os.environ) + str(sc.getConf().getAll())
    """)


def test_a_shared_server_is_used_and_left_running(submit, server):
    (submit.folder / "single.py").write_text("WORD = 'single'")
    code = "assert sc.parallelize([0]).map(lambda _: __import__('single').WORD).first() == 'single'"
    before = server.log().count("query ended")
    submit.check(code, "--remote", server.url, "--py-files", "single.py")
    assert server.log().count("query ended") > before


@pytest.mark.parametrize(
    ("code", "status", "message"),
    [
        ("raise SystemExit(7)", 7, ""),
        ("{}['key']", 1, "KeyError: 'key'"),
        ("def (", 1, "SyntaxError"),
    ],
)
def test_the_exit_status_is_the_jobs(submit, code, status, message):
    run = submit.start(submit.job(SESSION + code))
    errors = run.communicate(timeout=60)[1]
    assert run.returncode == status and message in errors and "sparkgres/" not in errors
    assert submit.leftovers() == []


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_a_signal_ends_the_job_and_all_it_started(submit, number):
    sleep = "lambda _: print('asleep', flush=True) or __import__('time').sleep(600)"
    run = submit.start(submit.job(f"{SESSION}sc.parallelize([0], 1).foreach({sleep})"))
    while run.stderr.readline() not in ("asleep\n", ""):
        pass
    run.send_signal(number)
    run.communicate(timeout=60)
    assert run.returncode == -number
    assert submit.leftovers() == []


def test_mistakes_in_the_command_are_named(submit):
    job = submit.job("")
    for arguments, message in [
        (["absent.py"], "absent.py"),
        (["--class", "Main", "job.jar"], "is for the JVM"),
        (["--py-files", "absent.zip", job], "absent.zip is not a file"),
        (["--conf", "no-value", job], "expected KEY=VALUE"),
        (["--conf", "spark.pyspark.python=/nowhere", job], "cannot run /nowhere"),
    ]:
        run = submit.start(*arguments)
        errors = run.communicate(timeout=60)[1]
        assert run.returncode and message in errors and "Traceback" not in errors


def test_the_helper_turns_the_layer_on_for_a_notebook(submit):
    job = submit.job("""
        import sparkgres
        sparkgres.enable_classic()
        from pyspark import SparkContext
        print(SparkContext("local[3]").parallelize("abc").map(str.upper).collect())
    """)
    submit.env |= {"PYTHONPATH": str(REPOSITORY / "python"), "SPARKGRES_BINARY": str(binary())}
    assert submit.output(job, program=sys.executable) == "['A', 'B', 'C']\n"
