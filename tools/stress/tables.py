"""The tables of the stress test, and what holds of each in every snapshot."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Sequence[Sequence[Any]]

# With so much padding and free space, a few thousand rows fill enough pages for a split scan.
PAD = "pad text DEFAULT repeat('x', 150)"
SPARSE = "WITH (fillfactor = 10)"
ACCOUNTS = 5000
TOTAL = 2 * 100 * ACCOUNTS
PARTITION_ROWS = 4400
FIXED_PARTITIONS = (0, 1)
LOOSE_PARTITIONS = (2, 3)
BATCH_ROWS = 2000
SHARED = "shared"
# The first is replaced by plain overwrites. The others are truncated and upserted.
STAMPED = ("replaced", "kept", "parted")


def schema(clients: Iterable[str]) -> str:
    statements = [
        "CREATE TABLE ledger (batch bigint, id bigint)",
        f"INSERT INTO ledger SELECT 0, generate_series(0, {BATCH_ROWS - 1})",
        f"CREATE TABLE events (part int, id int, {PAD}) PARTITION BY LIST (part)",
    ]
    for table in ("checking", "savings"):
        statements += [
            f"CREATE TABLE {table} (id int PRIMARY KEY, balance bigint, {PAD}) {SPARSE}",
            f"INSERT INTO {table} SELECT generate_series(0, {ACCOUNTS - 1}), 100",
        ]
    for n in FIXED_PARTITIONS + LOOSE_PARTITIONS:
        statements += [
            f"CREATE TABLE events_{n} PARTITION OF events FOR VALUES IN ({n}) {SPARSE}",
            f"INSERT INTO events SELECT {n}, generate_series(0, {PARTITION_ROWS - 1})",
        ]
    for owner in (SHARED, *clients):
        columns, parted = "(id bigint PRIMARY KEY, stamp bigint)", f"parted_{owner}"
        statements += [
            f"CREATE TABLE replaced_{owner} {columns}",
            f"CREATE TABLE kept_{owner} {columns}",
            f"CREATE TABLE {parted} {columns} PARTITION BY RANGE (id)",
            f"CREATE TABLE {parted}_low PARTITION OF {parted} FOR VALUES FROM (0) TO (500)",
            f"CREATE TABLE {parted}_rest PARTITION OF {parted} DEFAULT",
        ]
        rows = f"SELECT generate_series(0, {BATCH_ROWS - 1}), 0"
        statements += [f"INSERT INTO {kind}_{owner} {rows}" for kind in STAMPED]
    return "; ".join([*statements, "ANALYZE"])


def expect(what: str, actual: object, *allowed: object) -> None:
    if actual not in allowed:
        wanted = " or ".join(str(value)[:200] for value in allowed)
        raise AssertionError(f"{what}: got {str(actual)[:200]}, and expected {wanted}.")


def whole_groups(rows: Rows, size: int) -> set[int]:
    """The groups among rows of (group, id). Each must have every id below `size` once."""
    counts = Counter(group for group, _ in rows)
    expect("Rows in groups that are not whole", {g: n for g, n in counts.items() if n != size}, {})
    expect("Distinct rows", len({(g, n) for g, n in rows if n in range(size)}), len(rows))
    return set(counts)


def stamp_of(rows: Rows) -> int:
    """The one write that rows of (id, stamp) come from.

    An odd row holds its write's stamp, and an even row only that stamp's last bit. So half of the
    upserts find half of their rows unchanged."""
    whole_groups([(0, n) for n, _ in rows], BATCH_ROWS)
    stamps = {stamp for n, stamp in rows if n % 2}
    expect("Writes whose rows are in the table", len(stamps), 1)
    (stamp,) = stamps
    expect(f"Even rows of write {stamp}", {bit for n, bit in rows if n % 2 == 0}, {stamp % 2})
    return int(stamp)
