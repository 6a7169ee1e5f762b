//! The rows and the work of one step, from those of its inputs. Work is in microseconds of processor
//! time, over all processes. Only comparisons are made of it, so a faster machine changes nothing.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::{self as df, Expr, LogicalPlan};
use itertools::Itertools;

use super::values::Values;
use crate::spark::kernel::Kernel;
use crate::spark::types::Type;

/// Sending a row and decoding it, beside its columns.
const SEND_ROW: f64 = 0.25;
/// About as many rows or groups fit in the default `work_mem`. More are sorted or go to disk.
pub(super) const FITS_WORK_MEM: f64 = 30_000.0;
/// The share of rows that is taken to pass a condition of which nothing is known.
pub(super) const PASSES: f64 = 0.4;
const FEW_GROUPS: f64 = 100.0;

#[derive(Clone)]
pub struct Estimate {
    pub rows: f64,
    pub(super) columns: HashMap<Arc<str>, Values>,
    /// The work of making the rows in PostgreSQL. It is infinite if they cannot be made there.
    pub(super) there: f64,
    /// The work of making them with this step in the engine, and each input where it is cheapest.
    pub kept: f64,
    /// The part of the work that a list of wanted keys would not save: that of scanning.
    pub(super) scanning: f64,
    /// Whether the options let joins and groupings be pushed.
    pub(super) pushes: (bool, bool),
    pub(super) is_grouped: bool,
    /// The rows of a join of which PostgreSQL expects far fewer. It then joins them further through
    /// indexes, and groups them by sorting.
    pub(super) misjudged: f64,
    /// Whether such a join was followed by one on several keys, after which it expects one row.
    pub(super) is_overlooked: bool,
    pub(super) is_join: bool,
}

impl Estimate {
    /// Less work than this is not worth saving.
    pub const NOTICEABLE: f64 = 30_000.0;

    pub(super) fn scan(
        rows: f64,
        columns: HashMap<Arc<str>, Values>,
        work: f64,
        pushes: (bool, bool),
    ) -> Self {
        let kept = f64::INFINITY;
        Self {
            rows,
            columns,
            there: work,
            kept,
            scanning: work,
            pushes,
            is_grouped: false,
            misjudged: 0.0,
            is_overlooked: false,
            is_join: false,
        }
    }

    pub(super) fn constant(schema: &DFSchema) -> Self {
        let fields = schema.fields().iter();
        let columns =
            fields.map(|it| (it.name().as_str().into(), Values::unknown(it.data_type(), 1.0)));
        Self { kept: 0.0, ..Self::scan(1.0, columns.collect(), f64::INFINITY, (false, false)) }
    }

    /// Reading these rows again, from where the engine keeps them.
    pub(super) fn replayed(&self, schema: &DFSchema) -> Self {
        let columns =
            self.columns.iter().filter(|it| schema.has_column_with_unqualified_name(it.0));
        let columns = columns.map(|(name, it)| (name.clone(), Values { indexed: false, ..*it }));
        let work = self.rows * 0.01;
        let all = Self::scan(self.rows, columns.collect(), f64::INFINITY, (false, false));
        Self { kept: work, scanning: work, is_grouped: true, ..all }
    }

    /// The work of making the rows in PostgreSQL and fetching them.
    pub fn pushed(&self) -> f64 {
        self.there + self.rows * (SEND_ROW + self.columns.values().map(|it| it.weight).sum::<f64>())
    }

    pub fn work(&self) -> f64 {
        self.pushed().min(self.kept)
    }

    pub fn cells(&self) -> f64 {
        self.rows * self.columns.len() as f64
    }

    pub fn distinct(&self, column: &str) -> Option<usize> {
        self.columns.get(column).map(|values| values.distinct as usize)
    }

    /// The same with fewer columns.
    pub fn retain(&mut self, is_needed: impl Fn(&str) -> bool) {
        self.columns.retain(|name, _| is_needed(name));
    }

    pub(super) fn add_subquery(&mut self, subquery: &Self) {
        self.there += subquery.there;
        self.kept += subquery.work();
        self.scanning += subquery.work();
    }

    pub(super) fn values(&self, expr: &Expr, ty: &DataType) -> Values {
        let unknown = Values::unknown(ty, self.rows);
        let read = expr.column_refs().into_iter().filter_map(|it| self.columns.get(&*it.name));
        let all = match read.copied().collect_vec()[..] {
            [] => Values::unknown(ty, 1.0),
            [only] => only,
            ref several => Values::together(several, self.rows),
        };
        let is_plain = !expr.exists(|it| Ok(matches!(it, Expr::ScalarFunction(_)))).unwrap_or(true);
        Values { indexed: all.indexed && is_plain, weight: unknown.weight, ..all }
    }

    /// The columns that these expressions give, with the first names of the schema.
    fn outputs(&self, exprs: &[Expr], schema: &DFSchema) -> Vec<(Arc<str>, Values)> {
        let named = exprs.iter().zip(schema.fields());
        named
            .map(|(expr, it)| (it.name().as_str().into(), self.values(expr, it.data_type())))
            .collect()
    }

    /// A step with one input.
    pub(super) fn then(self, step: &LogicalPlan) -> Self {
        let computing = self.rows * step.expressions().iter().map(computing).sum::<f64>();
        let (there, kept) = (self.there + computing, self.work() + computing / 5.0);
        let (rows, schema) = (self.rows, step.schema());
        let mut own = match step {
            LogicalPlan::Projection(own) => {
                let columns = self.outputs(&own.expr, schema).into_iter().collect();
                Self { columns, there, kept, ..self }
            }
            LogicalPlan::Filter(_) => Self { rows: (rows * PASSES).max(1.0), there, kept, ..self },
            LogicalPlan::SubqueryAlias(_) => self,
            LogicalPlan::Aggregate(own) => self.aggregate(own, there, kept),
            LogicalPlan::Sort(df::Sort { fetch: Some(most), .. }) => {
                let (there, kept) = (there + rows * 0.1, kept + rows * 0.02);
                Self { rows: rows.min(*most as f64), there, kept, is_grouped: true, ..self }
            }
            // Unless its input is grouped, either side may stop early, so the work is no reason to
            // keep the step.
            LogicalPlan::Limit(own) => {
                let most = match own.get_fetch_type() {
                    Ok(df::FetchType::Literal(Some(most))) => most as f64,
                    _ => rows,
                };
                let may_stop = there.is_finite() && !self.is_grouped;
                let there = if may_stop { there.min(kept) } else { there };
                Self { rows: rows.min(most).max(1.0), there, kept, is_grouped: true, ..self }
            }
            _ => Self { there: f64::INFINITY, kept: kept + rows * 0.2, is_grouped: true, ..self },
        };
        let rows = own.rows;
        for field in schema.fields() {
            let values = own.columns.entry(field.name().as_str().into());
            let values = values.or_insert_with(|| Values::unknown(field.data_type(), rows));
            *values = values.among(rows);
        }
        own
    }

    fn aggregate(self, step: &df::Aggregate, there: f64, kept: f64) -> Self {
        let keys = self.outputs(&step.group_expr, &step.schema);
        let key = Values::together(&keys.iter().map(|(_, it)| *it).collect_vec(), self.rows);
        let has = |call: &Expr, test: fn(&AggregateFunctionParams) -> bool| {
            let test =
                |it: &Expr| Ok(matches!(it, Expr::AggregateFunction(it) if test(&it.params)));
            call.exists(test).unwrap_or(false)
        };
        let (mut results, mut sorts) = (0.0, 0.0);
        for (call, field) in step.aggr_expr.iter().zip(step.schema.fields().iter().skip(keys.len()))
        {
            let share = if has(call, |it| it.filter.is_some()) { PASSES } else { 1.0 };
            results += share * Values::unknown(field.data_type(), 1.0).weight;
            sorts += if has(call, |it| it.distinct) { share } else { 0.0 };
        }
        let crowded = (key.distinct / FITS_WORK_MEM).min(1.0);
        let sorted = if self.misjudged > 0.0 && key.distinct > FEW_GROUPS { 1.0 } else { crowded };
        let each =
            0.04 + (key.weight + results) / 2.0 + sorted * (0.8 + 2.0 * key.weight + results);
        let own = 0.02 + key.weight / 2.5 + results / 6.0 + crowded * 0.08;
        let there = if self.pushes.1 { there } else { f64::INFINITY };
        Self {
            rows: key.distinct,
            columns: keys.into_iter().collect(),
            there: there + self.rows * (each + sorts * 0.5),
            kept: kept + self.rows * (own + sorts * 0.05),
            is_grouped: true,
            misjudged: 0.0,
            is_overlooked: false,
            ..self
        }
    }

    pub(super) fn union(inputs: &[Self], step: &df::Union) -> Self {
        let sum = |part: fn(&Self) -> f64| inputs.iter().map(part).sum::<f64>();
        let rows = sum(|it| it.rows).max(1.0);
        let column = |(at, field): (usize, &arrow::datatypes::FieldRef)| {
            let all = inputs.iter().zip(&step.inputs).filter_map(|(input, plan)| {
                input.columns.get(plan.schema().fields().get(at)?.name().as_str())
            });
            let most = all.max_by(|a, b| a.distinct.total_cmp(&b.distinct)).copied();
            let most = most.unwrap_or(Values::unknown(field.data_type(), rows));
            (field.name().as_str().into(), Values { scan: None, ..most })
        };
        let pushes = (inputs.iter().all(|it| it.pushes.0), inputs.iter().all(|it| it.pushes.1));
        Self {
            rows,
            columns: step.schema.fields().iter().enumerate().map(column).collect(),
            there: if pushes.0 { sum(|it| it.there) } else { f64::INFINITY },
            kept: sum(Self::work),
            scanning: sum(|it| it.scanning),
            pushes,
            is_grouped: inputs.iter().any(|it| it.is_grouped),
            misjudged: sum(|it| it.misjudged),
            is_overlooked: false,
            is_join: inputs.iter().any(|it| it.is_join),
        }
    }
}

/// PostgreSQL's work on an expression for one row.
fn computing(expr: &Expr) -> f64 {
    let mut work = 0.0;
    let _ = expr.apply(|node| {
        work += match (node, Kernel::of(node).map(|(kernel, _)| kernel.result_type())) {
            (_, Some(Type::Decimal(..))) => 0.2,
            (Expr::ScalarFunction(_), _) => 0.05,
            (Expr::BinaryExpr(_) | Expr::Case(_) | Expr::InList(_) | Expr::Like(_), _) => 0.02,
            _ => 0.0,
        };
        Ok(TreeNodeRecursion::Continue)
    });
    work
}
