//! What the client cannot show: that two spellings give the same messages, and the parser's limits.

use itertools::Itertools;
use pb::expression::ExprType;
use pb::expression::literal::{Decimal, LiteralType};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::error::Error;
use crate::spark::types::Type;

fn statement(text: &str) -> Result<Statement> {
    parse_statement(&pb::Sql { query: text.to_owned(), ..Default::default() }, Switches::default())
}

fn expression(text: &str) -> pb::Expression {
    parse_expression(text, Switches::default()).unwrap().expression
}

fn query(text: &str) -> pb::Relation {
    match statement(text).unwrap() {
        Statement::Query(query) => query,
        _ => panic!("{text} is no query"),
    }
}

fn failure(text: &str) -> Error {
    statement(text).err().unwrap_or_else(|| panic!("{text} parses"))
}

#[test]
fn operators_bind_as_in_spark() {
    for (short, long) in [
        ("a + 7 DIV 2 * b", "a + ((7 DIV 2) * b)"),
        ("a | b ^ c & d >>> e + 1", "a | (b ^ (c & (d >>> (e + 1))))"),
        ("a + b || c", "concat(a + b, c)"),
        ("NOT a = b OR c AND d", "(NOT (a = b)) OR (c AND d)"),
        ("a < b IS NULL", "isnull(a < b)"),
        ("-a[0]::int", "-(CAST(a[0] AS INT))"),
        ("a NOT LIKE ALL ('x', 'y')", "NOT a LIKE 'x' AND NOT a LIKE 'y'"),
        ("CASE a WHEN 1 THEN b END", "CASE WHEN a = 1 THEN b END"),
        ("trim(LEADING 'x' FROM a)", "ltrim('x', a)"),
        ("dateadd(DAY, 1, a)", "timestampadd(DAY, 1, a)"),
        ("(values > 1) OR (table IN (1))", "`values` > 1 OR `table` IN (1)"),
        ("INTERVAL -'-1' DAY", "INTERVAL '1 DAY'"),
        ("end + order + interval limit", "`end` + `order` + `interval` AS `limit`"),
    ] {
        assert_eq!(expression(short), expression(long), "{short}");
    }
}

#[test]
fn literals_have_sparks_types() {
    let decimal = |value: &str, precision, scale| {
        let (precision, scale) = (Some(precision), Some(scale));
        LiteralType::Decimal(Decimal { value: value.into(), precision, scale })
    };
    for (text, value) in [
        ("-2147483648", LiteralType::Integer(i32::MIN)),
        ("2147483648", LiteralType::Long(1 << 31)),
        ("-128y", LiteralType::Byte(-128)),
        ("1.e1", LiteralType::Double(10.0)),
        ("9223372036854775808", decimal("9223372036854775808", 19, 0)),
        (".050", decimal("0.050", 3, 3)),
        ("5.", decimal("5", 1, 0)),
        ("1e2BD", decimal("100", 3, 0)),
        ("X'abc'", LiteralType::Binary(vec![0x0a, 0xbc].into())),
        (r"'a''b\%\q\101\uD83D\uDE00' r'\'", LiteralType::String("a'b\\%qA😀\\".into())),
    ] {
        let Some(ExprType::Literal(literal)) = expression(text).expr_type else { panic!("{text}") };
        assert_eq!(literal.literal_type, Some(value), "{text}");
    }
}

#[test]
fn a_schema_is_a_type_or_a_list_of_fields() {
    let schema = |text| Type::from_proto(&parse_schema(text).unwrap()).unwrap();
    assert_eq!(schema("date"), Type::Date);
    assert_eq!(schema(""), schema("struct<>"));
    assert_eq!(
        schema("date date NOT NULL, `a b`: array<map<int,dec>>"),
        schema("struct<date: DATE NOT NULL, `a b` ARRAY<MAP<INTEGER, DECIMAL(10, 0)>>>")
    );
    assert_eq!(parse_schema("a text").unwrap_err().condition(), Some("UNSUPPORTED_DATATYPE"));
    assert_eq!(parse_name("a.`b.``c`").unwrap(), ["a", "b.`c"]);
}

#[test]
fn shorthand_clauses_are_spelled_out() {
    for (short, long) in [
        ("GROUP BY a, b WITH CUBE", "GROUP BY GROUPING SETS ((a, b), a, b, ())"),
        ("GROUP BY a, ROLLUP(b, c)", "GROUP BY GROUPING SETS ((a, b, c), (a, b), (a))"),
        ("WHERE from = 1", "WHERE `from` = 1"),
        (", u JOIN v USING (a)", "CROSS JOIN u INNER JOIN v USING (a)"),
        ("UNION TABLE u INTERSECT TABLE v", "UNION DISTINCT (TABLE u INTERSECT TABLE v)"),
        ("QUALIFY f() OVER (ORDER BY a) = 1", "WINDOW w AS (ORDER BY a) QUALIFY f() OVER w = 1"),
    ] {
        let of = |clause| query(&format!("SELECT a FROM t {clause}"));
        assert_eq!(of(short), of(long), "{short}");
    }
}

#[test]
fn mistakes_have_sparks_conditions() {
    for (text, condition) in [
        (" -- nothing", "PARSE_EMPTY_STATEMENT"),
        ("SELECT 'a", "PARSE_SYNTAX_ERROR"),
        ("SELECT a FROM t ORDER BY a FETCH FIRST 1 ROWS ONLY", "PARSE_SYNTAX_ERROR"),
        ("SELECT 1 > > 2", "PARSE_SYNTAX_ERROR"),
        ("SELECT 1; SELECT 2", "PARSE_SYNTAX_ERROR"),
        ("SELECT 1 /* a", "UNCLOSED_BRACKETED_COMMENT"),
        ("SELECT 128Y", "INVALID_NUMERIC_LITERAL_RANGE"),
        ("SELECT a, FROM t", "TRAILING_COMMA_IN_SELECT"),
        ("SELECT f() OVER w FROM t", "MISSING_WINDOW_SPECIFICATION"),
        ("MERGE INTO t USING u ON true", "UNSUPPORTED_FEATURE"),
    ] {
        assert_eq!(failure(text).condition(), Some(condition), "{text}");
    }
}

#[test]
fn an_error_never_shows_a_password() {
    for options in ["password 'a'hunter2'", "password hunter2", "password 'hunter2' user 'u'"] {
        let error = failure(&format!("CREATE TEMP VIEW v USING jdbc OPTIONS ({options})"));
        assert!(!format!("{error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn long_chains_parse_and_deep_nesting_is_refused() {
    let chain = |item: &str, joiner: &str| std::iter::repeat_n(item, 10_000).join(joiner);
    query(&format!("SELECT a IN ({}), {}", chain("1", ", "), chain("a = 1", " OR ")));
    query(&chain("SELECT 1", " UNION ALL "));
    for text in [
        format!("SELECT {}1{}", chain("(", ""), chain(")", "")),
        format!("SELECT {}", chain("a", " + ")),
        format!("SELECT 1::{}", chain("array<", " ")),
        format!("SELECT {}", chain("* FROM (SELECT", " ")),
        "SELECT f() OVER w WINDOW w AS w".to_owned(),
    ] {
        assert_eq!(failure(&text).condition(), Some("FAILED_TO_PARSE_TOO_COMPLEX"));
    }
}

const PIECES: &str = "SELECT FROM SET CREATE TEMP VIEW USING OPTIONS INTERVAL DAY TO CASE WHEN \
                      OVER WINDOW AS IN a é 1 1e9BD . , ( ) [ ' \" ` r \\ \\u - * / :: < > ; ? =";

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_parses_or_fails_with_a_condition(
        pieces in prop::collection::vec(
            (prop::sample::select(PIECES.split(' ').collect_vec()), " ?"),
            0..10,
        )
    ) {
        let text: String = pieces.iter().flat_map(|(piece, gap)| [piece, gap.as_str()]).collect();
        let errors = [statement(&text).err(), parse_expression(&text, Switches::default()).err()];
        for error in errors.iter().flatten() {
            prop_assert!(error.condition().is_some(), "{text}: {error}");
        }
    }
}
