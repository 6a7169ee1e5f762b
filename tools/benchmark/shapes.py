"""The tables that TPC-H lacks. Each is a query, given the scale."""

from collections.abc import Callable

STREAM_ROW_BYTES = 1024
WIDE_COLUMNS = 500


def series(rows_at_scale_one: int, scale: float) -> str:
    return f"generate_series(1, {round(rows_at_scale_one * scale)}) id"


def documents(scale: float) -> str:
    return f"""
        SELECT id, md5(id::text)::uuid AS key,
          timestamptz '2020-01-01 00:00+00' + id * interval '1.001 second' AS at,
          jsonb_build_object('id', id, 'name', md5(id::text), 'tags', ARRAY['a', 'b']) AS doc,
          repeat(md5(id::text), 16 + id % 24) AS body,
          ARRAY[id, id % 7, id % 11, id % 13] AS numbers,
          ARRAY[(id % 97)::text, left(md5(id::text), 8)] AS labels
        FROM {series(500_000, scale)}"""


def columns(scale: float) -> str:
    forms = ["id + {}", "id::bigint * {}", "id / 7.0::float8 + {}", "(id % 1000 + {})::text"]
    values = (f"{forms[n % len(forms)].format(n)} AS c{n}" for n in range(1, WIDE_COLUMNS))
    return f"SELECT id, {', '.join(values)} FROM {series(60_000, scale)}"


def skewed(_: float) -> str:
    """Nineteen orders in twenty have the same key."""
    return "SELECT CASE WHEN o_custkey % 20 = 0 THEN o_orderkey ELSE 1 END AS id, * FROM orders"


def tenfold(_: float) -> str:
    return " UNION ALL ".join(["TABLE lineitem"] * 10)


def filler(scale: float) -> str:
    text = f"repeat(md5(id::text), {STREAM_ROW_BYTES // 32})"
    return f"SELECT id, {text} AS filler FROM {series(3_000_000, scale)}"


SHAPES: dict[str, Callable[[float], str]] = {
    shape.__name__: shape for shape in (documents, columns, skewed, tenfold, filler)
}
