//! GROUP BY, DISTINCT and the aggregate functions.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{self as df, Expr};

use super::expression::{Risk, Translator, spark_type};
use super::operand::{Form, Operand};
use super::part::{Builder, Grouping, Part, Pushed};
use crate::postgres::sql::{Op, Select, Sql};
use crate::spark::types::Type;

/// The rows that a group is taken to have at most, to judge whether its sum may overflow.
const MANY_ROWS: f64 = (1_u64 << 32) as f64;

impl Builder {
    pub fn aggregate(&self, aggregate: &df::Aggregate) -> Pushed<Part> {
        let mut part = self.plain(self.part(&aggregate.input)?);
        part.allowed("pushDownAggregate", |options| options.push_aggregate)?;
        let whole = aggregate.group_expr.is_empty().then(|| part.select.clone());
        let types = aggregate.schema.fields().iter().skip(aggregate.group_expr.len());
        let (keys, results) = self.translate(&mut part, aggregate.input.schema(), None, |on| {
            let keys = aggregate.group_expr.iter().map(|key| on.operand(key)?.group_key());
            let results = aggregate.aggr_expr.iter().zip(types).map(|(expr, field)| {
                let call = unaliased(expr);
                on.blaming(call, on.aggregate(call, field.data_type(), whole.as_ref()))
            });
            Some((keys.collect::<Option<Vec<_>>>()?, results.collect::<Option<Vec<_>>>()?))
        })?;
        let by_columns =
            !keys.is_empty() && keys.iter().all(|key| matches!(key.sql, Sql::Field(..)));
        part.grouping = if by_columns { Grouping::ByColumns } else { Grouping::Other };
        part.select.group_by = keys.iter().map(Operand::stored).collect();
        part.columns = keys.iter().map(|key| key.moved(key.stored())).chain(results).collect();
        Ok(Part { held: true, lost_order: false, ..part })
    }
}

pub fn unaliased(mut expr: &Expr) -> &Expr {
    while let Expr::Alias(alias) = expr {
        expr = &alias.expr;
    }
    expr
}

impl Translator<'_> {
    /// `whole` is the input, if it is all one group.
    fn aggregate(&self, call: &Expr, ty: &DataType, whole: Option<&Select>) -> Option<Operand> {
        let Expr::AggregateFunction(call) = call else { return None };
        let ([arg], []) = (&call.params.args[..], &call.params.order_by[..]) else { return None };
        let filter = match &call.params.filter {
            Some(filter) => Some(self.operand(filter)?.sql),
            None => None,
        };
        let distinct = call.params.distinct;
        let over = |name, arg: Sql| {
            let arg = if distinct { Sql::Distinct(Box::new(arg)) } else { arg };
            let call = Sql::Call(name, vec![arg]);
            filter
                .iter()
                .fold(call, |call, filter| Sql::Filtered(call.into(), filter.clone().into()))
        };
        match call.func.name() {
            "count" => {
                let counted = match self.any(arg)? {
                    _ if distinct => self.operand(arg)?.group_key()?.sql,
                    Operand { sql: Sql::Literal(_), not_null: true, .. } => Sql::Star,
                    counted => counted.is_null(true).map(|_| counted.sql)?,
                };
                Some(Operand {
                    not_null: true,
                    ..self.computed(over("count", counted), &Type::Long)?
                })
            }
            "sum" => self.sum(&self.operand(arg)?, ty, |terms| over("sum", terms)),
            // PostgreSQL's own average also sums squares, which overflow far sooner.
            "avg" if *ty == DataType::Float64 => {
                let terms = self.operand(arg)?;
                let sum = self.sum(&terms, ty, |terms| over("sum", terms))?;
                self.computed(sum.sql.op(Op::Divide, over("count", terms.value())), &Type::Double)
            }
            name @ ("min" | "max") => {
                let of = self.any(arg).filter(|of| of.form != Form::Opaque)?;
                let (name, least) = if name == "min" { ("min", true) } else { ("max", false) };
                let sql = match of.ty {
                    Type::Binary => return None,
                    Type::Boolean => over(if least { "bool_and" } else { "bool_or" }, of.value()),
                    Type::String => of.utf8.then(|| over(name, of.bytewise(true)))?,
                    _ => over(name, of.value()),
                };
                let sql = match (of.ends(), whole.filter(|_| of.indexed && filter.is_none())) {
                    // An index finds the stored extreme, which is Spark's unless it is at an end.
                    (Some([first, last]), Some(input)) => {
                        let stored = Sql::Call(name, vec![of.stored()]);
                        let at_end = stored.clone().op(Op::Lt, first);
                        let at_end = at_end.or(stored.clone().op(Op::Gt, last));
                        let exact = Select { columns: vec![sql], ..input.clone() };
                        Sql::choice(at_end, Sql::Scalar(Box::new(exact)), stored)
                    }
                    _ => sql,
                };
                Some(Operand { not_null: false, ..of.derived(sql)? })
            }
            _ => None,
        }
    }

    fn sum(&self, terms: &Operand, ty: &DataType, sum: impl Fn(Sql) -> Sql) -> Option<Operand> {
        let result = spark_type(ty)?;
        if result == Type::Double {
            if !terms.bound.is_finite() {
                self.risks(Risk::Refusal);
            }
            return self.computed(sum(terms.standard()?), &result);
        }
        // PostgreSQL sums narrower integers in 64 bits, and lets that wrap around.
        let exact = match terms.has_type(&Type::Decimal(1, 0)) || terms.has_type(&Type::Long) {
            true => sum(terms.value()),
            false => sum(terms.value().cast("int8")),
        };
        self.work.set(self.work.get() + usize::from(terms.has_type(&Type::Decimal(1, 0))));
        if !matches!(ty, DataType::Decimal128(..)) {
            self.risks(Risk::Refusal);
        }
        match result {
            Type::Long => self.computed(exact.cast("int8"), &result),
            _ => {
                let sum = self.computed(exact, &result)?;
                let wide = matches!(ty, DataType::Decimal256(..));
                let bound = terms.bound * MANY_ROWS;
                Some(Operand { bound: if wide { bound } else { bound.min(sum.bound) }, ..sum })
            }
        }
    }
}
