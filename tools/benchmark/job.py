"""The messages between the benchmark and the process that takes one measurement."""

import statistics
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

# The column on which tuned peers partition each large table.
PARTITION_KEYS = {"lineitem": "l_orderkey", "orders": "o_orderkey"}
TPCH_TABLES = "region nation part supplier partsupp customer orders lineitem".split()


@dataclass
class Request:
    workload: str
    # A folder for files that several measurements share.
    scratch: str
    # host, port, dbname, user and password.
    login: dict[str, str] = field(repr=False)

    @property
    def url(self) -> str:
        part = {name: quote(value, safe="") for name, value in self.login.items()}
        return "postgresql://{user}:{password}@{host}:{port}/{dbname}".format(**part)

    @property
    def secrets(self) -> list[str]:
        """Some peers repeat the connection string in their errors."""
        return [secret for secret in (self.url, self.login["password"]) if secret]


@dataclass
class Job(Request):
    """One workload on one engine."""

    engine: str
    # 0 for a single run with no warm-up.
    runs: int
    parallelism: int
    # The table that is read whole, or written to.
    table: str
    queries: list[str]
    # PostgreSQL's own count of rows, for the table or for each query.
    expected_rows: list[int]
    last_order_key: int
    # A running server, or else the command that starts one.
    remote: str = ""
    server_command: list[str] = field(default_factory=list)

    @property
    def parquet_folder(self) -> Path:
        return Path(self.scratch, "exported")


@dataclass
class Contest(Request):
    """A suite, at each part of which the engines take turns."""

    engines: list[str]
    rounds: int
    # The parts to run, or none for all.
    parts: list[str]
    part_seconds: int
    scale: float
    # Where the tables that it writes go.
    schema: str
    # The server of sparkgres, if that takes part.
    remote: str


@dataclass
class Result:
    engine: str
    workload: str
    unit: str
    # The median of the samples, or None with the reason in `note`.
    value: float | None = None
    # One list a run, with one figure for each of the workload's queries.
    samples: list[list[float]] = field(default_factory=list)
    note: str = ""
    failed: bool = False
    # The job or query, if this is one part of a suite.
    part: str = ""

    def fail(self, cause: str, secrets: list[str]) -> None:
        for secret in secrets:
            cause = cause.replace(secret, "***")
        self.note, self.failed = " ".join(cause.split())[:300], True

    def add_samples(self, samples: list[list[float]]) -> None:
        self.samples += samples
        self.value = statistics.median(map(sum, self.samples))
