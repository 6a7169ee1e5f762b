//! Conditions on the members of a document. They may keep too many rows, never too few.

use datafusion::logical_expr::{Expr, ScalarUDFImpl};
use itertools::Itertools;

use super::usage::nested_field;
use super::{TOO_DEEP, arrows, is_shallow, names, path_of, quoted};
use crate::postgres::pushdown::expression::Translator;
use crate::postgres::pushdown::operand::{Constant, Operand};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::json::Step;
use crate::spark::kernel::Kernel;
use crate::spark::types::Type;

/// More alternatives than this cost a scan more than they could save an index.
const MOST_CONTAINED: usize = 32;

/// What an expression reads from a document.
struct Member {
    document: Sql,
    /// Fields and indexes, at least one.
    steps: Vec<Step>,
    ty: Type,
}

impl Translator<'_> {
    fn member(&self, expr: &Expr) -> Option<Member> {
        let (kernel, args) = Kernel::of(expr)?;
        let (document, steps) = match (kernel.name(), args) {
            ("get_json_object", [document, path]) => (document, path_of(path)?.steps().to_vec()),
            _ => {
                let (document, names) = nested_field(expr)?;
                (document, names.into_iter().map(|name| Step::Field(name.to_owned())).collect())
            }
        };
        let document = self.document(document)?;
        let document = document.above_grouping(document.stored());
        let ty = kernel.result_type().clone();
        let is_single = !steps.is_empty() && !steps.contains(&Step::Every);
        is_single.then_some(Member { document, steps, ty })
    }

    /// The value of a member, or of its cast to `cast`, in the rows where PostgreSQL's text for it
    /// means what Spark's does. The other rows are left in doubt.
    pub fn json_value(&self, expr: &Expr, cast: Option<&Type>) -> Option<Operand> {
        let Member { document, steps, ty } = self.member(expr)?;
        let (names, ty) = (names(&steps)?, cast.filter(|_| ty == Type::String).unwrap_or(&ty));
        cast.is_none_or(|cast| cast == ty).then_some(())?;
        let text = || arrows(document.clone(), &names, Op::MemberText);
        let kind = Sql::Call("jsonb_typeof", vec![arrows(document.clone(), &names, Op::Member)]);
        let is_not = |wanted: &str| kind.clone().op(Op::NotEq, Literal::text(wanted));
        let unlike = |kind: &str, pattern: &str| {
            is_not(kind).or(text().op(Op::Matches, Literal::text(pattern)).negated())
        };
        let (doubt, sql) = match ty {
            Type::String => {
                (is_not("string").and(text().op(Op::Matches, Literal::text("[.{[]"))), text())
            }
            Type::Boolean => (is_not("boolean"), text().cast("bool")),
            Type::Int => (unlike("number", "^[^.]{1,9}$"), text().cast("int4")),
            Type::Long => (unlike("number", "^[^.]{1,18}$"), text().cast("int8")),
            Type::Double => {
                let is_long = Sql::Call("length", vec![text()]).op(Op::Gt, Literal::Integer(300));
                (is_not("number").or(is_long), text().cast("float8"))
            }
            _ => return None,
        };
        let deep = Literal::Text(format!("strict $ ? ({})", *TOO_DEEP));
        let deep = Sql::Call("jsonb_path_exists", vec![document.clone(), deep.into()]);
        self.doubts(is_shallow(document.clone()).negated().and(deep))?;
        self.doubts(doubt)?;
        self.computed(sql, ty)
    }

    /// The rows in which a member may be one of the constants. The test is made in each of the
    /// forms that an index on the document could have, the quickest first.
    pub fn json_among(&self, expr: &Expr, among: &[Constant]) -> Option<Sql> {
        let Member { document, steps, ty } = self.member(expr)?;
        (ty.is_integral() || matches!(ty, Type::String | Type::Boolean)).then_some(())?;
        let texts = among.iter().map(printed_alike).collect::<Option<Vec<_>>>()?;
        let is_listed = |sql: Sql| sql.one_of(texts.iter().map(Literal::text).collect());
        let (mut keys, mut chained) = (Vec::new(), document.clone());
        for (at, step) in steps.iter().enumerate() {
            let (key, literal) = match step {
                Step::Field(name) => (array_element(name), Literal::text(name)),
                Step::Index(at) => {
                    (at.to_string(), Literal::Integer(i32::try_from(*at).ok()?.into()))
                }
                Step::Every => return None,
            };
            keys.push(key);
            chained = chained
                .op(if at + 1 == steps.len() { Op::MemberText } else { Op::Member }, literal);
        }
        let by_path =
            document.clone().op(Op::PathText, Literal::Text(format!("{{{}}}", keys.join(","))));
        let by_path = (steps.len() > 1).then(|| is_listed(by_path));
        let contains = |value: String| {
            let whole = steps.iter().rfold(value, |inner, step| match step {
                Step::Field(name) => format!("{{{}: {inner}}}", quoted(name)),
                _ => format!("[{inner}]"),
            });
            document.clone().op(Op::Contains, Literal::Text(whole))
        };
        let values = texts.iter().flat_map(|text| {
            [quoted(text)].into_iter().chain(is_bare_value(text).then(|| text.clone()))
        });
        let values = values.collect_vec();
        let few = values.len() <= MOST_CONTAINED;
        let contained = values.into_iter().filter(|_| few).map(contains).reduce(Sql::or);
        by_path.into_iter().chain([is_listed(chained)]).chain(contained).reduce(Sql::and)
    }
}

/// The constant's text, if every JSON value that Spark reads as it has that text in PostgreSQL too.
fn printed_alike(constant: &Constant) -> Option<String> {
    match *constant {
        Constant::Bool(value) => Some(value.to_string()),
        Constant::Exact(value, 0) => Some(value.to_string()),
        Constant::Text(text) => {
            let is_fraction = text.contains('.') && text.parse::<f64>().is_ok();
            let differs = is_fraction || text == "null" || text.starts_with(['{', '[', '"']);
            (!differs && !text.contains('\0')).then(|| text.to_owned())
        }
        _ => None,
    }
}

/// Whether a number or a boolean prints as this text.
fn is_bare_value(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let is_integer =
        digits.starts_with(|first| first != '0') && digits.bytes().all(|b| b.is_ascii_digit());
    // PostgreSQL has no number with more digits.
    (is_integer && digits.len() <= 131_072) || matches!(text, "0" | "true" | "false")
}

fn array_element(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}
