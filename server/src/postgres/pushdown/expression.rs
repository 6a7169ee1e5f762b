//! Expressions as SQL, from an allow-list of forms that give in PostgreSQL the value that they give
//! in Spark, or else an error. Each form declares the [`Risk`] of that error.

use std::cell::{Cell, RefCell};

use arrow::datatypes::DataType;
use datafusion::common::Column as PlanColumn;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator, ScalarUDFImpl};

use super::json;
use super::operand::{Constant, Operand, keeps_digits};
use super::part::{Builder, Leaf};
use crate::postgres::scan::Opened;
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::kernel::Kernel;
use crate::spark::types::{MAX_PRECISION, Type};

/// Some forms repeat an operand, so nested ones could double in size with each level.
const MOST_BYTES: usize = 64 << 10;
/// Far within what PostgreSQL's stack allows.
const MOST_DEPTH: usize = 200;

/// Whether a statement may fail on some values. One that may is given up when it does, and the
/// engine computes the answer or raises Spark's error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    #[default]
    None,
    /// PostgreSQL may fail where Spark has an answer, as on a float that overflows.
    Refusal,
    /// Spark may fail too, so PostgreSQL must not skip a row that Spark would fail on.
    Failure,
}

/// Translates the expressions over one input.
pub struct Translator<'a> {
    pub source: &'a Opened,
    column: &'a dyn Fn(&PlanColumn) -> Option<Operand>,
    /// `None` where subqueries have no place.
    builder: Option<&'a Builder>,
    depth: Cell<usize>,
    pub risk: Cell<Risk>,
    /// The operations on `numeric` values, which PostgreSQL is slow at.
    pub work: Cell<usize>,
    /// What the subqueries read.
    pub leaves: RefCell<Vec<Leaf>>,
    /// Tests for the rows whose values the SQL may get wrong, each of which may take it that those
    /// before it failed. It is `None` unless the engine looks at such rows again.
    pub doubted: RefCell<Option<Vec<Sql>>>,
    /// The innermost expression that had no SQL form.
    obstacle: RefCell<Option<String>>,
}

impl<'a> Translator<'a> {
    pub fn new(
        source: &'a Opened,
        column: &'a dyn Fn(&PlanColumn) -> Option<Operand>,
        builder: Option<&'a Builder>,
    ) -> Self {
        let (depth, risk, work, leaves, doubted, obstacle) = Default::default();
        Self { source, column, builder, depth, risk, work, leaves, doubted, obstacle }
    }

    pub fn risks(&self, risk: Risk) {
        self.risk.set(self.risk.get().max(risk));
    }

    /// Leaves the rows that pass a test to the engine, where that can be done.
    pub fn doubts(&self, test: Sql) -> Option<()> {
        let mut doubted = self.doubted.borrow_mut();
        let doubted = doubted.as_mut()?;
        if !doubted.contains(&test) {
            doubted.push(test);
        }
        Some(())
    }

    pub fn obstacle(&self) -> String {
        let what = self.obstacle.take().unwrap_or_else(|| "an expression".to_owned());
        format!("{what} has no exact form in PostgreSQL")
    }

    /// Names the cause if there is no result, and none is named yet.
    pub fn blaming<T>(&self, expr: &Expr, result: Option<T>) -> Option<T> {
        if result.is_none() {
            self.obstacle.borrow_mut().get_or_insert_with(|| match expr {
                Expr::ScalarFunction(call) => format!("`{}`", call.name()),
                Expr::AggregateFunction(call) => format!("`{}`", call.func.name()),
                Expr::Column(column) => format!("the type of {}", column.name),
                Expr::ScalarSubquery(_) => "a subquery".to_owned(),
                Expr::Literal(..) => "a constant".to_owned(),
                Expr::BinaryExpr(binary) => format!("`{}`", binary.op),
                other => other.variant_name().to_lowercase(),
            });
        }
        result
    }

    pub fn computed(&self, sql: Sql, ty: &Type) -> Option<Operand> {
        Operand::computed(sql, ty, self.source.relation.server.utf8)
    }

    /// A value that can be computed with.
    pub fn operand(&self, expr: &Expr) -> Option<Operand> {
        self.blaming(expr, self.any(expr).filter(Operand::is_usable))
    }

    /// A value that may be fit only to pass on.
    #[recursive::recursive]
    pub fn any(&self, expr: &Expr) -> Option<Operand> {
        let operand = match expr {
            Expr::Alias(alias) => self.any(&alias.expr),
            Expr::Column(column) => (self.column)(column),
            Expr::Literal(scalar, _) => {
                let utf8 = self.source.relation.server.utf8;
                let constant = Constant::of(expr).zip(spark_type(&scalar.data_type()));
                constant.and_then(|(constant, ty)| Operand::constant(constant, &ty, utf8))
            }
            Expr::ScalarSubquery(subquery) => {
                self.builder.and_then(|builder| builder.scalar(&subquery.subquery, self))
            }
            Expr::Cast(_) | Expr::Case(_) | Expr::ScalarFunction(_) => self.nested(expr),
            _ => self.test(expr).and_then(|sql| self.computed(sql, &Type::Boolean)),
        };
        self.blaming(expr, operand)
    }

    fn nested(&self, expr: &Expr) -> Option<Operand> {
        let depth = self.depth.replace(self.depth.get() + 1);
        let operand = match expr {
            _ if depth > MOST_DEPTH => None,
            Expr::Cast(cast) => self.widened(&cast.expr, cast.field.data_type()),
            Expr::Case(case) => self.case(case),
            _ => self.kernel(expr),
        };
        self.depth.set(depth);
        operand.filter(|operand| !operand.sql.is_longer_than(MOST_BYTES))
    }

    fn widened(&self, expr: &Expr, to: &DataType) -> Option<Operand> {
        let (operand, ty) = (self.operand(expr)?, spark_type(to)?);
        if operand.ty == ty || keeps_digits(&operand.ty, &ty) {
            return Some(Operand { ty, ..operand });
        }
        // The other such cast is of a rank, which DataFusion counts in 64 bits.
        matches!(ty, Type::Double | Type::Int).then(|| self.cast(&operand, &ty)).flatten()
    }

    fn case(&self, case: &Case) -> Option<Operand> {
        let mut results = Vec::new();
        let mut result = |expr| {
            let operand = self.operand(expr)?;
            results.push((operand.ty.clone(), operand.bound));
            operand.standard()
        };
        let mut branches = Vec::new();
        for (when, then) in &case.when_then_expr {
            let condition = match &case.expr {
                Some(subject) => self.compared(subject, Operator::Eq, when)?,
                None => self.operand(when)?.sql,
            };
            branches.push((condition, result(then)?));
        }
        let otherwise =
            case.else_expr.as_ref().map_or(Some(Literal::Null.into()), |e| result(e))?;
        let operand =
            self.computed(Sql::Case(branches, Box::new(otherwise)), &results.first()?.0)?;
        Some(Operand { bound: results.iter().map(|r| r.1).fold(0.0, f64::max), ..operand })
    }

    fn kernel(&self, expr: &Expr) -> Option<Operand> {
        let (Expr::ScalarFunction(call), (kernel, args)) = (expr, Kernel::of(expr)?) else {
            return None;
        };
        match (kernel.name(), args) {
            // The engine finds the extremes of floats among integers, which PostgreSQL has no need of.
            ("float_key", [float]) => {
                Some(Operand { pending: Some(call.func.clone()), ..self.operand(float)? })
            }
            ("float_of_key", [key]) => {
                let mut key = self.any(key)?;
                key.pending.take().map(|_| key)
            }
            (json::MEMBER, [document, path]) => self.json_member(document, path),
            ("get_json_object" | "field", _) => self.json_value(expr, None),
            (name, _) => self.function(name, args, kernel.result_type()),
        }
    }

    /// A boolean expression that is TRUE, FALSE or NULL just when Spark's is.
    fn test(&self, expr: &Expr) -> Option<Sql> {
        let boolean =
            |expr| self.operand(expr).filter(|it| it.ty == Type::Boolean).map(|it| it.sql);
        match expr {
            Expr::Not(inner) => Some(boolean(inner)?.negated()),
            Expr::IsNull(inner) | Expr::IsUnknown(inner) => self.any(inner)?.is_null(true),
            Expr::IsNotNull(inner) | Expr::IsNotUnknown(inner) => self.any(inner)?.is_null(false),
            Expr::IsTrue(inner) => Some(boolean(inner)?.test("IS TRUE")),
            Expr::IsFalse(inner) => Some(boolean(inner)?.test("IS FALSE")),
            Expr::IsNotTrue(inner) => Some(boolean(inner)?.test("IS NOT TRUE")),
            Expr::IsNotFalse(inner) => Some(boolean(inner)?.test("IS NOT FALSE")),
            Expr::InList(test) => self.in_list(test),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::And => Some(boolean(left)?.and(boolean(right)?)),
                Operator::Or => Some(boolean(left)?.or(boolean(right)?)),
                _ => self.compared(left, *op, right),
            },
            _ => None,
        }
    }

    fn in_list(&self, InList { expr, list, negated }: &InList) -> Option<Sql> {
        let items = list.iter().map(Constant::of).collect::<Option<Vec<_>>>()?;
        let subject = self.case_changed(expr, &items).or_else(|| self.operand(expr))?;
        let known: Vec<_> = items.iter().filter(|item| **item != Constant::Null).collect();
        let unknown = Sql::from(Literal::Null).cast("bool");
        if known.is_empty() {
            return (!items.is_empty()).then_some(unknown);
        }
        let test = subject.among(&known, !negated)?;
        // With a NULL in the list, no value is known to be outside it.
        Some(match (known.len() < items.len(), negated) {
            (false, _) => test,
            (true, false) => test.or(unknown),
            (true, true) => test.and(unknown),
        })
    }

    pub fn compared(&self, left: &Expr, op: Operator, right: &Expr) -> Option<Sql> {
        let known = |expr| Constant::of(expr).filter(|constant| *constant != Constant::Null);
        match (known(left), known(right)) {
            (None, Some(constant)) => self.against(left, comparison(op)?, constant),
            (Some(constant), None) => self.against(right, comparison(op.swap()?)?, constant),
            _ => self.operand(left)?.versus(comparison(op)?, &self.operand(right)?),
        }
    }

    fn against(&self, expr: &Expr, op: Op, constant: Constant) -> Option<Sql> {
        let is_equality = matches!(op, Op::Eq | Op::NotEq | Op::Distinct | Op::NotDistinct);
        let changed = is_equality.then(|| self.case_changed(expr, &[constant])).flatten();
        self.as_range(expr, op, &constant)
            .or_else(|| changed.or_else(|| self.operand(expr))?.compare(op, &constant))
    }
}

/// A decimal too wide for Spark is given all the digits that Spark has.
pub fn spark_type(ty: &DataType) -> Option<Type> {
    Some(match ty {
        DataType::Boolean => Type::Boolean,
        DataType::Int16 => Type::Short,
        DataType::Int32 => Type::Int,
        DataType::Int64 | DataType::UInt64 => Type::Long,
        DataType::Float32 => Type::Float,
        DataType::Float64 => Type::Double,
        &DataType::Decimal128(precision, scale) | &DataType::Decimal256(precision, scale) => {
            Type::Decimal(precision.min(MAX_PRECISION), scale.try_into().ok()?)
        }
        DataType::Utf8 => Type::String,
        DataType::Binary => Type::Binary,
        DataType::Date32 => Type::Date,
        _ => return [Type::Timestamp, Type::TimestampNtz].into_iter().find(|t| t.arrow() == *ty),
    })
}

fn comparison(op: Operator) -> Option<Op> {
    Some(match op {
        Operator::Eq => Op::Eq,
        Operator::NotEq => Op::NotEq,
        Operator::Lt => Op::Lt,
        Operator::LtEq => Op::LtEq,
        Operator::Gt => Op::Gt,
        Operator::GtEq => Op::GtEq,
        Operator::IsDistinctFrom => Op::Distinct,
        Operator::IsNotDistinctFrom => Op::NotDistinct,
        _ => return None,
    })
}
