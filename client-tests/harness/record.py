"""Record Apache Spark's answers to groups of cases, on a throwaway PostgreSQL."""

import argparse
import json
import tempfile
from pathlib import Path

from pyspark.sql import SparkSession

from harness import conformance
from harness.postgres import Postgres


def main() -> None:
    parser = argparse.ArgumentParser(prog="dev.py record", description=__doc__)
    parser.add_argument("groups", nargs="+", choices=conformance.groups())
    parser.add_argument(
        "--remote", required=True, help="sc:// URL of Spark on this machine, with pgjdbc"
    )
    arguments = parser.parse_args()
    conformance.use_utc()
    with (
        Postgres() as postgres,
        conformance.load_fixture(postgres) as pg,
        tempfile.TemporaryDirectory() as folder,
    ):
        for group in arguments.groups:
            lines = []
            for source in dict.fromkeys(conformance.cases(group).values()):
                spark = SparkSession.builder.remote(arguments.remote).create()
                names = conformance.vocabulary(spark, pg, Path(folder), record=True)
                answer, message = conformance.answer(source, names)
                spark.stop()
                if message:
                    print(f"raises {answer}: {source}\n    {message[:160]!r}")
                lines.append(json.dumps([source, answer], ensure_ascii=False) + "\n")
            (conformance.CASES / f"{group}.jsonl").write_text("".join(lines), encoding="utf-8")
            print(f"{group}: {len(lines)} answers recorded")


if __name__ == "__main__":
    main()
