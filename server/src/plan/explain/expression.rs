//! Expressions as Spark SQL. What the resolver added to get Spark's answers is left out: casts that
//! change no value, and the `CASE`s that make `AND` and `OR` lazy.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::{self as df, BinaryExpr, Case, Expr, Operator, SortExpr, ident};
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr, expressions as physical};
use itertools::Itertools;

use super::step::cut;
use super::term::{Precedence, Term};
use crate::batch::size;
use crate::error::redact;
use crate::functions::window::spelling;
use crate::spark::kernel::Kernel;
use crate::spark::position::ROW_BITS;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::Zone;
use crate::spark::{import, text};

const MOST_LISTED: usize = 10;
const LONGEST_CONSTANT: usize = 200;
/// The frames that a window has unless it states another.
const USUAL_FRAMES: [&str; 2] = [
    "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
    "RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW",
];

#[derive(Clone, Copy)]
pub struct Speller<'a> {
    pub zone: Zone,
    /// The text of a column, by its name in the expression.
    pub column: &'a dyn Fn(&str) -> Term,
}

impl Speller<'_> {
    #[recursive::recursive]
    pub fn term(&self, expr: &Expr) -> Term {
        let not = |negated: bool| if negated { "NOT " } else { "" };
        match expr {
            Expr::Alias(alias) => self.term(&alias.expr),
            Expr::Cast(own) => self.term(&own.expr),
            Expr::TryCast(own) => cast("TRY_CAST", &self.term(&own.expr), own.field.data_type()),
            Expr::Column(column) | Expr::OuterReferenceColumn(_, column) => {
                (self.column)(&column.name)
            }
            Expr::Literal(value, _) => Term::atom(self.constant(value)),
            Expr::BinaryExpr(own) => self.binary(own),
            Expr::Not(inner) => negated(&self.term(inner)),
            Expr::Negative(inner) => self.call("negative", &[self.term(inner)]),
            Expr::IsNull(inner) | Expr::IsUnknown(inner) => self.term(inner).tested("IS NULL"),
            Expr::IsNotNull(inner) | Expr::IsNotUnknown(inner) => {
                self.term(inner).tested("IS NOT NULL")
            }
            Expr::IsTrue(inner) => self.term(inner).tested("IS TRUE"),
            Expr::IsFalse(inner) => self.term(inner).tested("IS FALSE"),
            Expr::IsNotTrue(inner) => self.term(inner).tested("IS NOT TRUE"),
            Expr::IsNotFalse(inner) => self.term(inner).tested("IS NOT FALSE"),
            Expr::InList(own) => {
                let mut list = own.list.iter().take(MOST_LISTED).map(|it| self.term(it)).join(", ");
                if own.list.len() > MOST_LISTED {
                    list += &format!(" and {} more", own.list.len() - MOST_LISTED);
                }
                self.term(&own.expr).tested(&format!("{}IN ({list})", not(own.negated)))
            }
            Expr::Case(case) => self.case(case),
            Expr::ScalarFunction(call) => self.function(expr, call),
            Expr::AggregateFunction(call) => self.aggregate(call),
            Expr::WindowFunction(call) => self.window(call),
            Expr::ScalarSubquery(_) => Term::atom("(subquery)"),
            Expr::Exists(own) => Term::atom(format!("{}EXISTS (subquery)", not(own.negated))),
            Expr::InSubquery(own) => {
                self.term(&own.expr).tested(&format!("{}IN (subquery)", not(own.negated)))
            }
            other => Term::atom(format!("{}(...)", other.variant_name().to_lowercase())),
        }
    }

    /// A filter's condition, in which NULL is as good as false.
    #[recursive::recursive]
    pub fn condition(&self, expr: &Expr) -> Term {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
                self.condition(left).infix("AND", &self.condition(right))
            }
            Expr::Case(Case { expr: None, when_then_expr, else_expr: Some(otherwise) })
                if when_then_expr.len() == 1 && **otherwise == df::lit(false) =>
            {
                let (passed, next) = &when_then_expr[0];
                self.condition(passed).infix("AND", &self.condition(next))
            }
            other => self.term(other),
        }
    }

    pub fn sort_key(&self, key: &SortExpr) -> String {
        // Adding a zero makes -0.0 and 0.0 sort as equal.
        let is_zero = |expr: &Expr| *expr == df::lit(0.0_f64) || *expr == df::lit(0.0_f32);
        let value = match &key.expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus, right }) if is_zero(right) => {
                &**left
            }
            other => other,
        };
        sort_key(self.term(value).text(), SortOptions::new(!key.asc, key.nulls_first))
    }

    fn constant(&self, scalar: &ScalarValue) -> String {
        let spelled = || {
            let (value, ty) = (Value::from_scalar(scalar)?, import::ty(&scalar.data_type())?);
            let spell = if ty.is_numeric() { text::literal_name } else { text::literal_sql };
            spell(&value, &ty, self.zone)
        };
        match scalar {
            ScalarValue::Utf8(Some(text)) if text.len() > LONGEST_CONSTANT => {
                let start = &text[..text.floor_char_boundary(LONGEST_CONSTANT)];
                format!("'{}...'", start.replace('\\', r"\\").replace('\'', r"\'"))
            }
            _ if size::of_scalar(scalar) > LONGEST_CONSTANT => "(a large constant)".to_owned(),
            _ => spelled().unwrap_or_else(|_| cut(scalar.to_string(), LONGEST_CONSTANT)),
        }
    }

    fn binary(&self, own: &BinaryExpr) -> Term {
        let (left, right) = (self.term(&own.left), self.term(&own.right));
        match own.op {
            Operator::Divide if *own.right == df::lit(1_i64 << ROW_BITS) => {
                Term::atom("spark_partition_id()")
            }
            Operator::IsNotDistinctFrom => left.infix("<=>", &right),
            Operator::IsDistinctFrom => negated(&left.infix("<=>", &right)),
            op => left.infix(&op.to_string(), &right),
        }
    }

    fn case(&self, case: &Case) -> Term {
        let (branches, otherwise) = (&case.when_then_expr, case.else_expr.as_deref());
        if let (Some(left), Some(Expr::BinaryExpr(unknown))) = (&case.expr, otherwise)
            && unknown.op.is_logic_operator()
            && *unknown.left == df::lit(ScalarValue::Boolean(None))
        {
            return self.term(left).infix(&unknown.op.to_string(), &self.term(&unknown.right));
        }
        let is_present = |(test, value): &(Box<Expr>, Box<Expr>)| matches!(&**test, Expr::IsNotNull(tested) if tested == value);
        if otherwise.is_some() && branches.iter().all(is_present) {
            let values = branches.iter().map(|(_, value)| &**value).chain(otherwise);
            return self.call("coalesce", &values.map(|it| self.term(it)).collect_vec());
        }
        let subject = case.expr.as_deref().filter(|subject| **subject != df::lit(true));
        let mut parts = Vec::from_iter(subject.map(|subject| self.term(subject).to_string()));
        for (test, value) in branches {
            parts.push(format!("WHEN {} THEN {}", self.term(test), self.term(value)));
        }
        parts.extend(otherwise.map(|value| format!("ELSE {}", self.term(value))));
        Term::atom(format!("CASE {} END", parts.join(" ")))
    }

    fn aggregate(&self, call: &AggregateFunction) -> Term {
        let (name, params) = (call.func.name(), &call.params);
        // Statistics take their arguments as doubles, which the query does not say.
        let argument = |arg: &Expr| match Kernel::of(arg) {
            Some((kernel, [inner])) if *kernel.result_type() == Type::Double && is_cast(arg) => {
                self.term(inner)
            }
            _ => self.term(arg),
        };
        let arguments = match &params.args[..] {
            [Expr::Literal(one, _)] if name == "count" && !one.is_null() => "*".to_owned(),
            args => args.iter().map(argument).join(", "),
        };
        let name = name.strip_prefix("spark_").unwrap_or(name);
        let distinct = if params.distinct { "DISTINCT " } else { "" };
        let filter = params.filter.iter().map(|it| format!(" FILTER (WHERE {})", self.term(it)));
        Term::atom(format!("{name}({distinct}{arguments}){}", filter.format("")))
    }

    fn window(&self, call: &WindowFunction) -> Term {
        let params = &call.params;
        let (function, frame) = match spelling(&call.fun) {
            Some(spelled) => {
                let frame = [" ROWS BETWEEN ", " RANGE BETWEEN "].map(|it| spelled.rfind(it));
                let (function, frame) =
                    spelled.split_at(frame.into_iter().flatten().max().unwrap_or(spelled.len()));
                (redact::without_keys(function.to_owned()), frame.trim())
            }
            None => {
                let args = params.args.iter().map(|arg| self.term(arg)).collect_vec();
                (self.call(call.fun.name(), &args).to_string(), "")
            }
        };
        let clause =
            |word: &str, keys: String| (!keys.is_empty()).then(|| format!("{word} {keys}"));
        let usual = USUAL_FRAMES[usize::from(!params.order_by.is_empty())];
        let clauses = [
            clause("PARTITION BY", params.partition_by.iter().map(|it| self.term(it)).join(", ")),
            clause("ORDER BY", params.order_by.iter().map(|it| self.sort_key(it)).join(", ")),
            (!["", usual].contains(&frame)).then(|| preceding(frame)),
        ];
        Term::atom(format!("{function} OVER ({})", clauses.iter().flatten().join(" ")))
    }
}

/// Spark's name for a frame has `-1 FOLLOWING` where a DataFrame call meant `1 PRECEDING`.
fn preceding(frame: &str) -> String {
    let bound =
        |bound: &str| match bound.strip_suffix(" FOLLOWING").and_then(|it| it.split_once('-')) {
            Some((start, size)) if size.bytes().all(|b| b.is_ascii_digit()) => {
                format!("{start}{size} PRECEDING")
            }
            _ => bound.to_owned(),
        };
    frame.split(" AND ").map(bound).join(" AND ")
}

fn is_cast(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == "cast")
}

fn negated(term: &Term) -> Term {
    Term::new(format!("NOT {}", term.within(Precedence::Atom)), Precedence::Not)
}

pub fn cast(function: &str, value: &Term, to: &DataType) -> Term {
    let to = import::ty(to).map_or_else(|_| to.to_string(), |ty| ty.sql());
    Term::atom(format!("{function}({value} AS {to})"))
}

/// Leaves out what is Spark's default.
pub fn sort_key(key: &str, order: SortOptions) -> String {
    let words = match (order.descending, order.nulls_first) {
        (false, true) => "",
        (false, false) => " NULLS LAST",
        (true, false) => " DESC",
        (true, true) => " DESC NULLS FIRST",
    };
    format!("{key}{words}")
}

/// A physical expression as a logical one, for a speller of [`by_position`].
#[recursive::recursive]
pub fn logical(expr: &Arc<dyn PhysicalExpr>) -> Expr {
    let boxed = |expr: &Arc<dyn PhysicalExpr>| Box::new(logical(expr));
    if let Some(column) = expr.downcast_ref::<physical::Column>() {
        ident(column.index().to_string())
    } else if let Some(own) = expr.downcast_ref::<physical::Literal>() {
        df::lit(own.value().clone())
    } else if let Some(own) = expr.downcast_ref::<physical::BinaryExpr>() {
        df::binary_expr(logical(own.left()), *own.op(), logical(own.right()))
    } else if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
        call.fun().call(call.args().iter().map(logical).collect())
    } else if let Some(own) = expr.downcast_ref::<physical::CaseExpr>() {
        let branches = own.when_then_expr().iter().map(|(test, it)| (boxed(test), boxed(it)));
        Expr::Case(Case::new(own.expr().map(boxed), branches.collect(), own.else_expr().map(boxed)))
    } else if let Some(own) = expr.downcast_ref::<physical::CastExpr>() {
        df::cast(logical(own.expr()), own.cast_type().clone())
    } else if let Some(own) = expr.downcast_ref::<physical::TryCastExpr>() {
        df::try_cast(logical(own.expr()), own.cast_type().clone())
    } else if let Some(own) = expr.downcast_ref::<physical::InListExpr>() {
        logical(own.expr()).in_list(own.list().iter().map(logical).collect(), own.negated())
    } else if let Some(own) = expr.downcast_ref::<physical::NotExpr>() {
        Expr::Not(boxed(own.arg()))
    } else if let Some(own) = expr.downcast_ref::<physical::NegativeExpr>() {
        Expr::Negative(boxed(own.arg()))
    } else if let Some(own) = expr.downcast_ref::<physical::IsNullExpr>() {
        logical(own.arg()).is_null()
    } else if let Some(own) = expr.downcast_ref::<physical::IsNotNullExpr>() {
        logical(own.arg()).is_not_null()
    } else if let Some(own) = expr.downcast_ref::<ScalarSubqueryExpr>() {
        #[expect(deprecated, reason = "nothing else tells which subquery it reads")]
        let number = own.index().as_usize() + 1;
        ident(format!("(subquery {number})"))
    } else {
        ident("(an expression)")
    }
}

/// Finds the columns of an expression that [`logical`] has made.
pub fn by_position(columns: &[Term]) -> impl Fn(&str) -> Term {
    move |name: &str| {
        let column = name.parse().ok().and_then(|at: usize| columns.get(at));
        column.cloned().unwrap_or_else(|| Term::atom(name))
    }
}
