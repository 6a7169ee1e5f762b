//! The rows and the work of one step, from those of its inputs. Work is in microseconds of processor
//! time, over all processes. Only comparisons are made of it, so a faster machine changes nothing.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::{self as df, Expr, JoinType, LogicalPlan};
use itertools::Itertools;

use crate::spark::kernel::Kernel;
use crate::spark::types::Type;

/// Sending a row and decoding it, beside its columns.
const SEND_ROW: f64 = 0.25;
/// Finding one key through an index.
const PROBE: f64 = 1.5;
/// A row that is found through an index costs as much as this many that are scanned.
const SCATTERED: f64 = 8.0;
/// About as many rows or groups fit in the default `work_mem`. More are sorted or go to disk.
const FITS_WORK_MEM: f64 = 30_000.0;
/// Up to this many keys of a join narrow the scan of its other side.
const MOST_KEYS: f64 = 10_000.0;
/// The share of rows that is taken to pass a condition of which nothing is known.
const PASSES: f64 = 0.4;
const FEW_GROUPS: f64 = 100.0;
/// An estimate that is this many times too low leads PostgreSQL to another plan.
const MISJUDGED: f64 = 8.0;
/// PostgreSQL knows little of a grouping's rows, and may join them in a way that is far too slow.
const UNSURE: f64 = 1.5;

/// What is known of a column.
#[derive(Clone, Copy)]
pub struct Values {
    pub distinct: f64,
    /// The distinct values and the rows of its table, before any filter.
    pub domain: f64,
    pub table_rows: f64,
    /// The scan that it comes from, and that scan's rows.
    pub scan: Option<(usize, f64)>,
    /// Whether an index finds the step's rows by it.
    pub indexed: bool,
    /// The work of sending, hashing or summing a value.
    pub weight: f64,
}

impl Values {
    pub fn unknown(ty: &DataType, rows: f64) -> Self {
        let weight = match ty {
            DataType::Decimal128(..) | DataType::Decimal256(..) => 0.12,
            DataType::Boolean => 0.05,
            _ if ty.is_primitive() => 0.05,
            _ => 0.1,
        };
        Self { distinct: rows, domain: rows, table_rows: rows, scan: None, indexed: false, weight }
    }

    fn among(self, rows: f64) -> Self {
        Self { distinct: self.distinct.min(rows).max(1.0), ..self }
    }

    /// Several columns as one key. Those of one scan have no more combinations than it has rows.
    fn together(keys: &[Self], rows: f64) -> Self {
        let scans = keys.iter().into_group_map_by(|key| key.scan.map(|(scan, _)| scan));
        let of_scan = |keys: &Vec<&Self>| {
            let most = keys.iter().find_map(|key| key.scan).map_or(rows, |(_, rows)| rows);
            keys.iter().map(|key| key.distinct).product::<f64>().min(most)
        };
        let table_rows = keys.iter().map(|key| key.table_rows).fold(1.0, f64::max);
        Self {
            distinct: scans.values().map(of_scan).product::<f64>().min(rows).max(1.0),
            domain: keys.iter().map(|key| key.domain).product::<f64>().min(table_rows),
            table_rows,
            scan: None,
            indexed: keys.iter().any(|key| key.indexed),
            weight: keys.iter().map(|key| key.weight).sum(),
        }
    }
}

#[derive(Clone)]
pub struct Estimate {
    pub rows: f64,
    columns: HashMap<Arc<str>, Values>,
    /// The work of making the rows in PostgreSQL. It is infinite if they cannot be made there.
    there: f64,
    /// The work of making them with this step in the engine, and each input where it is cheapest.
    pub kept: f64,
    /// The part of the work that a list of wanted keys would not save: that of scanning.
    scanning: f64,
    /// Whether the options let joins and groupings be pushed.
    pushes: (bool, bool),
    is_grouped: bool,
    /// The rows of a join of which PostgreSQL expects far fewer. It then joins them further through
    /// indexes, and groups them by sorting.
    misjudged: f64,
    is_join: bool,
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

    fn values(&self, expr: &Expr, ty: &DataType) -> Values {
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
            // Either side may stop early, so this is no reason to keep the step.
            LogicalPlan::Limit(own) => {
                let most = match own.get_fetch_type() {
                    Ok(df::FetchType::Literal(Some(most))) => most as f64,
                    _ => rows,
                };
                let there = if there.is_finite() { there.min(kept) } else { there };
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
            is_join: inputs.iter().any(|it| it.is_join),
        }
    }

    fn keys(&self, other: &Self, on: &[(Expr, Expr)]) -> [Values; 2] {
        let ty = &DataType::Int64;
        let (own, others): (Vec<_>, Vec<_>) =
            on.iter().map(|(a, b)| (self.values(a, ty), other.values(b, ty))).unzip();
        [Values::together(&own, self.rows), Values::together(&others, other.rows)]
    }

    /// The rows of an inner join.
    pub fn matches(&self, other: &Self, on: &[(Expr, Expr)]) -> f64 {
        let [own, others] = self.keys(other, on);
        let each = self.rows / own.distinct * other.rows / others.distinct;
        (shared_keys(own, others) * each).max(1.0)
    }

    pub fn join(&self, other: &Self, on: &[(Expr, Expr)], kind: JoinType, filters: bool) -> Self {
        use JoinType::*;
        if matches!(kind, Right | RightSemi | RightAnti | RightMark) {
            let on = on.iter().map(|(a, b)| (b.clone(), a.clone())).collect_vec();
            return other.join(self, &on, kind.swap(), filters);
        }
        let [own, others] = self.keys(other, on);
        let (shared, pairs) = (shared_keys(own, others), self.matches(other, on));
        let passes = if filters { PASSES } else { 1.0 };
        let found = shared / own.distinct * passes;
        let rows = match kind {
            Inner => pairs * passes,
            Left => self.rows.max(pairs * passes),
            Full => self.rows.max(other.rows).max(pairs * passes),
            LeftSemi => self.rows * found,
            LeftAnti => self.rows * (1.0 - found).max(PASSES),
            _ => self.rows,
        };
        let (rows, both) = (rows.max(1.0), matches!(kind, Inner | Left | Full));
        let mut columns = self.columns.clone();
        columns.extend(other.columns.iter().filter(|_| both).map(|(name, it)| (name.clone(), *it)));
        if let ([(a, b)], Inner | LeftSemi) = (on, kind) {
            for key in [a, b].into_iter().filter_map(Expr::try_as_col) {
                columns.entry(key.name.as_str().into()).and_modify(|it| *it = it.among(shared));
            }
        }
        columns.values_mut().for_each(|values| *values = values.among(rows));

        // Each way round, the keys of the first side may spare most of the second.
        let forward = (kind != Full && !on.is_empty()).then_some((self, own, other, others));
        let backward = forward.filter(|_| matches!(kind, Inner | LeftSemi));
        let ways = forward.into_iter().chain(backward.map(|(a, x, b, y)| (b, y, a, x)));
        let (small, large) = (self.rows.min(other.rows), self.rows.max(other.rows));
        let spills = if small > FITS_WORK_MEM { 0.25 * (small + large) } else { 0.0 };
        let pushes = (self.pushes.0 && other.pushes.0, self.pushes.1 && other.pushes.1);
        let mut there = self.there + other.there + large * 0.08 + small * 0.2 + spills;
        if self.is_grouped && self.rows > 1.0 || other.is_grouped && other.rows > 1.0 {
            there *= UNSURE;
        }
        let mut kept = self.work() + other.work() + large * 0.03 + small * 0.08;
        for (first, _, second, key) in ways.clone().filter(|(.., key)| key.indexed) {
            let fetched = second.scanning * SCATTERED * (shared / key.distinct).min(1.0);
            let computed = (second.there - second.scanning).max(0.0) * shared / key.distinct;
            if second.there.is_finite() {
                there = there.min(first.there + first.rows * PROBE + fetched + computed);
            }
        }
        for (first, wanted, second, key) in ways {
            if pushes.0 && first.rows <= MOST_KEYS.min(second.rows) && !second.is_grouped {
                let share = (shared / key.distinct).min(1.0);
                let scanned = if key.indexed { (SCATTERED * share).min(1.0) } else { 1.0 };
                let rest = (second.work() - second.scanning).max(0.0) + large * 0.03;
                let listing = wanted.distinct * PROBE + second.rows * scanned * 0.03;
                kept = kept
                    .min(first.work() + listing + second.scanning * scanned + rest * share * 1.2);
            }
        }
        let (narrow, wide) =
            if own.domain <= others.domain { (own, others) } else { (others, own) };
        let expected = narrow.distinct * wide.distinct / wide.domain;
        let is_misjudged = on.len() == 1 && shared > expected * MISJUDGED;
        let misjudged = if is_misjudged { narrow.table_rows * shared / narrow.domain } else { 0.0 };
        let misjudged = misjudged + self.misjudged + other.misjudged;
        // PostgreSQL begins with that join, wherever it stands.
        if self.is_join || other.is_join {
            there += misjudged * PROBE / 2.0;
        }
        let there = if pushes.0 { there + pairs.min(rows / passes) * 0.05 } else { f64::INFINITY };
        let kept = kept + rows * columns.values().map(|it| it.weight).sum::<f64>() / 5.0;
        Self {
            rows,
            columns,
            there,
            kept,
            scanning: (self.scanning + other.scanning).min(there).min(kept),
            pushes,
            is_grouped: self.is_grouped || other.is_grouped,
            misjudged,
            is_join: true,
        }
    }
}

/// How many keys two sides have in common. The side with the wider domain is often a calendar, of
/// which the other uses a small part; a few rows that are picked from it are then taken to lie in
/// that part, since that is what queries ask for.
fn shared_keys(a: Values, b: Values) -> f64 {
    let (narrow, wide) = if a.domain <= b.domain { (a, b) } else { (b, a) };
    let found = match wide.distinct <= narrow.domain {
        true => wide.distinct / narrow.domain,
        false => (wide.distinct / wide.domain).sqrt().max(0.25),
    };
    (narrow.distinct * found.min(1.0)).min(wide.distinct)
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
