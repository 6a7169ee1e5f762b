"""How to call each function of the manual.

A signature is `RESULT ARGUMENTS`. A letter in braces stands for an expression of a type in
`COLUMNS`, and `?` for any type.
"""

import re

from harness import REPOSITORY

# Every generated frame has `id` and these columns, one of each type.
COLUMNS = {
    "s": "IF(id % 7 = 3, NULL, concat('é b,', id))",
    "i": "int(nullif(id % 5 + 1, 4))",
    "n": "id % 1000 / 3",
    "b": "nullif(id % 3, 2) = 0",
    "x": "binary(string(id))",
    "d": "date_add(DATE '2024-02-27', int(id % 400))",
    "t": "timestamp_seconds(id % 100000 * 4001)",
    "h": "make_time(int(pmod(id, 24)), 30, 1.5)",
    "a": "IF(id % 9 = 8, NULL, array(int(id % 4), NULL, 2))",
    "w": "array('k', string(id))",
    "m": "map('k', int(id % 6))",
    "r": "named_struct('p', int(id % 2), 'q', string(id))",
}

KEY = "'0123456789abcdef'"
JSON = "to_json(named_struct('p', {i}, 'q', {w}))"
XML = "concat('<a><b>', hex({s}), '</b><b>', {i}, '</b></a>')"
SIX = "2020, {i}, {i}, {i}, {i}, {i}"

SCALARS = {
    "b {b}": "! not",
    "b {b}, {b}": "and or",
    "b {s}, {s}": "!= <> = == <=> equal_null contains endswith startswith",
    "b {n}, {i}": "< <= > >=",
    "b {n}, {n}, {n}": "between in",
    "b {?}": "isnull isnotnull",
    "b {n}": "isnan",
    "b {s}, '%b_%'": "like ilike",
    "b {s}, '(b|é),?[0-9]+'": "regexp regexp_like rlike",
    "b {s}": "is_valid_utf8 luhn_check",
    "b {a}, {i}": "array_contains",
    "b {a}, {a}": "arrays_overlap",
    "b {m}, {s}": "map_contains_key",
    "b {a}, e -> e > {i}": "exists forall",
    "b {i}": "boolean",
    "n {n}, {n}": """% * + - / mod pmod try_add try_divide try_mod try_multiply try_subtract nanvl
        atan2 hypot log pow power greatest least""",
    "n {n}": """negative positive nullifzero zeroifnull abs acos acosh asin asinh atan atanh cbrt
        ceil ceiling cos cosh cot csc degrees exp expm1 floor ln log10 log1p log2 radians rint sec
        sign signum sin sinh sqrt tan tanh double float decimal""",
    "n {n}, 2": "round bround",
    "n ": "e pi",
    "n 7": "rand randn random",
    "n 1, 9, 7": "uniform",
    "n {t}, {d}": "months_between",
    "n string({i}), 'S9999999999'": "to_number try_to_number",
    f"n {XML}, 'a/b[2]'": "xpath_double xpath_float xpath_number",
    "i {i}, {i}": "& ^ | << >> >>> div shiftleft shiftright shiftrightunsigned bit_get getbit",
    "i {i}": """~ bit_count factorial bigint int smallint tinyint bitmap_bit_position
        bitmap_bucket_number""",
    "i {s}": "ascii bit_length char_length character_length len length octet_length",
    "i {s}, {s}": "find_in_set instr locate position",
    "i left({s}, 300), left({s}, 300)": "levenshtein",
    "i {s}, '[0-9]'": "regexp_count regexp_instr",
    "i {n}, 0, 100, {i}": "width_bucket",
    "i {d}": "day dayofmonth dayofweek dayofyear month quarter weekday weekofyear year unix_date",
    "i {t}": """hour minute second unix_micros unix_millis unix_seconds unix_timestamp
        to_unix_timestamp""",
    "i {d}, {d}": "date_diff datediff",
    "i 'doy', {t}": "date_part datepart",
    "i YEAR FROM {t}": "extract",
    "i HOUR, {t}, {t}": "timestampdiff",
    "i 'HOUR', {h}, {h}": "time_diff",
    "i {h}": "time_to_micros time_to_millis time_to_seconds",
    "i {x}": "crc32 bitmap_count",
    "i {s}, {a}, {r}": "hash xxhash64",
    "i {a}": "array_max array_min array_size cardinality size",
    "i {a}, {i}": "array_position element_at get try_element_at",
    "i {a}, 0, (z, e) -> int(z + e + {i})": "aggregate reduce",
    "i to_json({a})": "json_array_length",
    f"i {XML}, 'count(//b)'": "xpath_int xpath_long xpath_short",
    "i ": "monotonically_increasing_id spark_partition_id distributed_sequence_id",
    "s {s}": """btrim initcap lcase lower ltrim mask quote rtrim soundex trim ucase upper url_encode
        make_valid_utf8 validate_utf8 try_validate_utf8 try_url_decode url_decode reverse hex""",
    "s {s}, {s}": "coalesce ifnull nullif nvl concat",
    "s {s}, {s}, {s}": "nvl2 replace",
    "s {s}, left({s}, 30), {s}": "translate",
    "s {b}, {s}, {s}": "if when",
    "s {s}, {i}": "left right repeat substr substring",
    "s {s}, {i}, {s}": "lpad rpad",
    "s {s}, ',', {i}": "split_part substring_index",
    "s {s}, {s}, {i}": "overlay",
    "s {s}, {s}, {w}": "concat_ws",
    "s {i}, {s}, {s}, {s}, {s}, {s}": "elt",
    "s {i}": "char chr space bin from_unixtime",
    "s {x}": "base64 md5 sha sha1",
    "s {x}, 256": "sha2",
    "s {x}, 'ISO-8859-1'": "decode",
    "s {n}, 2": "format_number",
    "s '%s %9d %1$s', {s}, {i}": "format_string printf",
    "s {i}, '999D9'": "to_char to_varchar",
    "s {s}, 10, 16": "conv",
    "s concat('http://h/p?k=', hex({s})), 'QUERY', 'k'": "parse_url try_parse_url",
    "s {s}, '([0-9])'": "regexp_extract regexp_substr",
    "s {s}, '[0-9b]', hex({s})": "regexp_replace",
    "s {t}, 'yyyy-MM-dd HH'": "date_format",
    "s {d}": "dayname monthname",
    "s {w}, {s}": "array_join",
    "s {?}": "string typeof",
    "s {r}": "to_json to_csv to_xml",
    "s 40, 7": "randstr",
    f"s {JSON}, '$.q[*]'": "get_json_object",
    f"s {XML}, 'a/b'": "xpath_string",
    "s '[1]'": "schema_of_json schema_of_csv",
    "s '<a><b>1</b></a>'": "schema_of_xml",
    "s ": """uuid current_timezone current_catalog current_database current_schema current_user
        session_user user version input_file_name""",
    "x {s}": "binary unhex try_to_binary",
    "x hex({s})": "to_binary",
    "x base64({x})": "unbase64",
    "x {s}, 'UTF-16'": "encode",
    f"x {{x}}, {KEY}": "aes_encrypt try_aes_decrypt",
    f"x aes_encrypt({{x}}, {KEY}), {KEY}": "aes_decrypt",
    "d {d}, {i}": "add_months date_add date_sub dateadd",
    "d {t}": "date to_date last_day try_to_date",
    "d {i}": "date_from_unix_date",
    "d 2020, {i}, {i}": "make_date",
    "d {d}, 'MON'": "next_day trunc",
    "d ": "curdate current_date",
    "t {d}": "timestamp to_timestamp to_timestamp_ltz to_timestamp_ntz try_to_timestamp",
    "t {i}": "timestamp_micros timestamp_millis timestamp_seconds",
    "t {t}, 'Asia/Tokyo'": "from_utc_timestamp to_utc_timestamp",
    "t 'Asia/Tokyo', {t}": "convert_timezone",
    "t 'week', {t}": "date_trunc",
    "t DAY, {i}, {t}": "timestampadd",
    "t INTERVAL 1 HOUR, {t}": "time_bucket",
    f"t {SIX}": """make_timestamp make_timestamp_ltz make_timestamp_ntz try_make_timestamp
        try_make_timestamp_ltz try_make_timestamp_ntz""",
    "t ": "now current_timestamp localtimestamp",
    "h {i}": "time_from_micros time_from_millis time_from_seconds",
    "h {i}, {i}, {i}": "make_time",
    "h string({h})": "time to_time try_to_time",
    "h 'HOUR', {h}": "time_trunc",
    "h ": "current_time",
    "a {i}, {i}": "array array_repeat sequence",
    "a {a}, {i}": "array_append array_prepend array_remove",
    "a {a}": "array_compact array_distinct shuffle sort_array array_sort",
    "a {a}, {a}": "array_except array_intersect array_union",
    "a {a}, {i}, {i}": "array_insert slice",
    "a array_repeat({a}, {i})": "flatten",
    "a {m}": "map_values",
    "a {a}, e -> e > {i}": "filter",
    "a {a}, {a}, (e, f) -> coalesce(e, f, {i})": "zip_with",
    "w {a}, e -> concat({s}, e)": "transform",
    "w {s}, '[ ,]'": "split",
    "w {s}, '(.)'": "regexp_extract_all",
    "w {m}": "map_keys",
    f"w {JSON}": "json_object_keys",
    f"w {XML}, '//b/text()'": "xpath",
    "m nvl({s}, ''), {i}": "map",
    "m {m}, map('other', {i})": "map_concat",
    "m array('k'), array({i})": "map_from_arrays",
    "m map_entries({m})": "map_from_entries",
    "m {m}, (k, v) -> v > {i}": "map_filter",
    "m {m}, (k, v) -> concat(k, {s}, '')": "transform_keys",
    "m {m}, (k, v) -> nvl(v, {i})": "transform_values",
    "m {m}, {m}, (k, u, v) -> nvl(u, v)": "map_zip_with",
    "r 'p', {i}, 'q', {s}": "named_struct",
    "r to_json({r}), 'p int, q string'": "from_json",
    "r {s}, 'p int, q string'": "from_csv",
    "r to_xml({r}), 'p int, q string'": "from_xml",
    "? {?}, {?}": "struct",
    "? {a}, {w}": "arrays_zip",
    "? {m}": "map_entries",
    "? {s}": "sentences str_to_map",
    "? {i}, {i}": "make_dt_interval make_ym_interval make_interval try_make_interval",
    f"? {XML}, 'a/b'": "xpath_boolean",
    "? left({s}, 9)": "raise_error",
    "? {b} OR true": "assert_true",
}

AGGREGATES = {
    "{?}": "any_value array_agg collect_list count first first_value last last_value",
    "{s}": "approx_count_distinct collect_set max min mode hll_sketch_agg theta_sketch_agg",
    "{s}, ','": "listagg string_agg",
    "{b}": "any bool_and bool_or count_if every some",
    "{i}": "bit_and bit_or bit_xor bitmap_construct_agg",
    "{x}": "bitmap_and_agg bitmap_or_agg",
    "{n}": """avg kurtosis mean median product skewness std stddev stddev_pop stddev_samp sum
        try_avg try_sum var_pop var_samp variance""",
    "{n}, {i}": """corr covar_pop covar_samp regr_avgx regr_avgy regr_count regr_intercept regr_r2
        regr_slope regr_sxx regr_sxy regr_syy""",
    "{?}, {n}": "max_by min_by",
    "{n}, 0.3": "approx_percentile percentile percentile_approx",
    "{n}, 4": "histogram_numeric",
    "{i}, 0.5D, 0.5D, 1": "count_min_sketch",
    "0.3) WITHIN GROUP (ORDER BY {n}": "percentile_cont percentile_disc",
    "hll_sketch_agg({s}), hll_sketch_agg({i})": "hll_union",
    "hll_sketch_agg({s})": "hll_sketch_estimate",
    "theta_sketch_agg({s})": "theta_sketch_estimate",
    "theta_sketch_agg({s}), theta_sketch_agg({i})": """theta_difference theta_intersection
        theta_union""",
}

# Aggregates of what another aggregate has made.
MERGES = {
    "hll_union_agg": "hll_sketch_agg({s})",
    "theta_union_agg": "theta_sketch_agg({s})",
    "theta_intersection_agg": "theta_sketch_agg({s})",
}

for _type in ("bigint", "double", "float"):
    _sketch = f"kll_sketch_agg_{_type}({_type}({{i}}))"
    MERGES[f"kll_merge_agg_{_type}"] = _sketch
    AGGREGATES |= {
        f"{_type}({{i}})": f"kll_sketch_agg_{_type}",
        _sketch: f"kll_sketch_get_n_{_type} kll_sketch_to_string_{_type}",
        f"{_sketch}, 0.5D": f"kll_sketch_get_quantile_{_type}",
        f"{_sketch}, {_type}(2)": f"kll_sketch_get_rank_{_type}",
        f"{_sketch}, {_sketch}": f"kll_sketch_merge_{_type}",
    }

WINDOWS = {
    "": "cume_dist dense_rank percent_rank rank row_number",
    "{?}, 2": "lag lead nth_value",
    "3": "ntile",
}

GENERATORS = {
    "{a}": "explode posexplode_outer",
    "{m}": "explode_outer posexplode",
    "array({r}, {r})": "inline inline_outer",
    "2, {s}, {i}, {s}": "stack",
    f"{JSON}, 'p', 'q'": "json_tuple",
}

# Functions that have only one place: the keys of a grouping, and what is selected from it.
GROUPINGS = {
    "grouping": ("ROLLUP (i, b)", "grouping(i)"),
    "grouping_id": ("CUBE (i, s)", "grouping_id()"),
    "window": ("window(t, '1 day', '6 hours')", "window.start"),
    "window_time": ("window(t, '1 day')", "window_time(window)"),
    "session_window": ("i, session_window(t, '2 hours')", "session_window.end"),
}


def by_name(table: dict[str, str]) -> dict[str, str]:
    return {name: signature for signature, names in table.items() for name in names.split()}


def in_manual() -> list[str]:
    """The manual's page is generated from the server's registry."""
    page = (REPOSITORY / "docs/functions.md").read_text()
    return re.findall(r"`(\S+?)`", page[page.index("\n## ") :])
