//! Makes one plan of several parts of the same shape.
//!
//! The plan has every row and column that some part has. A part's own filters and computed columns
//! are carried upward as expressions over it, so each is still computed for that part's rows alone.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    self as df, Expr, ExprFunctionExt, JoinType, LogicalPlan, TableScan, TableScanBuilder, ident,
    lit,
};
use itertools::Itertools;

use super::merged::{Member, Merged};
use crate::budget;
use crate::error::Result;
use crate::plan::frame::{contains, has_subquery};
use crate::plan::optimizer::{never_fails, project};
use crate::postgres::{Model, Table};

pub struct Merger<'a> {
    pub model: &'a Model,
    pub columns_made: Cell<usize>,
}

/// The filters and projections at the top of a part, topmost first, and the step beneath them.
pub fn beneath_row_steps(mut part: &LogicalPlan) -> (Vec<&LogicalPlan>, &LogicalPlan) {
    let mut above = Vec::new();
    while let LogicalPlan::Projection(df::Projection { input, .. })
    | LogicalPlan::Filter(df::Filter { input, .. }) = part
    {
        above.push(part);
        part = input;
    }
    (above, part)
}

/// An expression over a schema, with `columns` in place of the schema's.
fn over(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Option<Expr> {
    let is_outer = |node: &Expr| matches!(node, Expr::OuterReferenceColumn(..));
    if expr.is_volatile() || has_subquery(expr) || contains(expr, is_outer) {
        return None;
    }
    let replaced = expr.clone().transform_up(|node| match node {
        Expr::Column(column) => {
            Ok(Transformed::yes(columns[schema.index_of_column(&column)?].clone()))
        }
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        other => Ok(Transformed::no(other)),
    });
    Some(replaced.ok()?.data)
}

/// What all members have, if they agree.
fn agreed<T: PartialEq>(each: impl Iterator<Item = Option<T>>) -> Option<T> {
    each.collect::<Option<Vec<_>>>()?.into_iter().all_equal_value().ok()
}

impl Merger<'_> {
    /// Divides parts of one shape into groups of several that can be merged. Where their topmost
    /// filters prevent that, those are left out of the parts.
    pub fn groups(&self, parts: Vec<LogicalPlan>) -> Result<Vec<(Vec<LogicalPlan>, Merged)>> {
        let bare = |parts: &[LogicalPlan]| {
            parts.iter().map(|it| beneath_row_steps(it).1.clone()).collect_vec()
        };
        let merge = |parts: Vec<LogicalPlan>| {
            let merged = self.merge(&parts.iter().collect_vec())?.tight()?;
            Some((parts, merged))
        };
        let mut groups = Vec::<Vec<LogicalPlan>>::new();
        for part in parts {
            budget::check()?;
            let fits = |group: &&mut Vec<_>| {
                merge(bare(&[&group[..], std::slice::from_ref(&part)].concat())).is_some()
            };
            match groups.iter_mut().find(fits) {
                Some(group) => group.push(part),
                None => groups.push(vec![part]),
            }
        }
        let several = groups.into_iter().filter(|group| group.len() > 1);
        Ok(several
            .filter_map(|group| merge(group.clone()).or_else(|| merge(bare(&group))))
            .collect())
    }

    fn name(&self, hint: &str) -> String {
        let number = self.columns_made.replace(self.columns_made.get() + 1);
        // The resolver's ids have no leading zero.
        format!("{hint}{}0{number}", if hint.contains('#') { '.' } else { '#' })
    }

    /// The column for an expression, which is added to `known` if it is new.
    fn column(&self, known: &mut Vec<(Expr, String)>, expr: Expr, hint: &str) -> Expr {
        let at = known.iter().position(|(own, _)| *own == expr).unwrap_or_else(|| {
            known.push((expr, self.name(hint)));
            known.len() - 1
        });
        ident(&known[at].1)
    }

    #[recursive::recursive]
    fn merge(&self, parts: &[&LogicalPlan]) -> Option<Merged> {
        let (above, steps): (Vec<_>, Vec<_>) = parts.iter().map(|it| beneath_row_steps(it)).unzip();
        macro_rules! each {
            ($kind:ident) => {{
                let own = |it: &&'_ LogicalPlan| match *it {
                    LogicalPlan::$kind(own) => Some(own.clone()),
                    _ => None,
                };
                steps.iter().map(own).collect::<Option<Vec<_>>>()?
            }};
        }
        let mut all = match steps.first()? {
            LogicalPlan::TableScan(_) => self.scans(&each!(TableScan))?,
            LogicalPlan::Join(_) => self.joins(&each!(Join))?,
            LogicalPlan::Aggregate(_) => self.aggregates(&each!(Aggregate))?,
            LogicalPlan::Union(_) => self.unions(&each!(Union))?,
            _ => return None,
        };
        let mut filters = vec![Vec::new(); parts.len()];
        for ((member, above), filters) in all.members.iter_mut().zip(above).zip(&mut filters) {
            for step in above.into_iter().rev() {
                let mapped = |expr| over(expr, step.inputs()[0].schema(), &member.columns);
                match step {
                    LogicalPlan::Projection(own) => {
                        member.columns = own.expr.iter().map(mapped).collect::<Option<_>>()?;
                    }
                    LogicalPlan::Filter(own) => {
                        let conditions = split_conjunction(&own.predicate).into_iter().map(mapped);
                        filters.extend(conditions.collect::<Option<Vec<_>>>()?);
                    }
                    _ => return None,
                }
            }
        }
        if filters.iter().all_equal() && (all.is_tight || filters[0].iter().all(never_fails)) {
            return all.filter(filters.swap_remove(0));
        }
        filters.iter().flatten().all(never_fails).then_some(())?;
        all.members.iter_mut().zip(filters).for_each(|(member, own)| member.filters.extend(own));
        Some(Merged { is_tight: false, ..all })
    }

    fn scans(&self, scans: &[TableScan]) -> Option<Merged> {
        let (first, table) = (&scans[0], Table::of(&scans[0]));
        let source = |scan: &TableScan| match Table::of(scan) {
            Some(table) => self.model.source_number(&table).map(Ok),
            None => Some(Err(Arc::as_ptr(&scan.source).addr())),
        };
        agreed(scans.iter().map(source)).map(drop)?;
        scans.iter().all(|scan| scan.fetch.is_none()).then_some(())?;
        let builder = || TableScanBuilder::new(first.table_name.clone(), Arc::clone(&first.source));
        let stored = builder().build().ok()?.projected_schema;
        // A filter that is not exact is applied again above its scan.
        let is_exact = |filter: &Expr| table.as_ref().is_some_and(|it| it.filters_exactly(filter));
        let members = scans.iter().map(|scan| Member {
            columns: scan.projected_schema.columns().into_iter().map(Expr::Column).collect(),
            filters: scan.filters.iter().filter(|it| is_exact(it)).cloned().collect(),
        });
        let (plan, members) = (LogicalPlan::TableScan(first.clone()), members.collect());
        let mut all = Merged { plan, members, is_tight: true };
        let mut filters = all.take_common();
        let is_common = |it: &&Expr| scans.iter().all(|scan| scan.filters.contains(it));
        filters.extend(first.filters.iter().filter(is_common).filter(|it| !is_exact(it)).cloned());
        all.is_tight = all.wanted().is_none_or(|wanted| is_exact(&wanted));
        filters.extend(all.wanted().filter(is_exact));

        let exprs = all.members.iter().flat_map(|it| it.columns.iter().chain(&it.filters));
        let read = exprs.flat_map(Expr::column_refs).map(|it| stored.maybe_index_of_column(it));
        let read = read.unique().sorted().collect::<Option<Vec<_>>>()?;
        let names = stored.fields().iter().map(|it| self.name(it.name())).collect_vec();
        let renamed = read
            .iter()
            .map(|at| Expr::Column(Column::from(stored.qualified_field(*at))).alias(&names[*at]));
        let renamed = renamed.collect();
        let scan = builder().with_projection(Some(read)).with_filters(filters).build().ok()?;
        all.plan = project(renamed, Arc::new(LogicalPlan::TableScan(scan))).ok()?;
        let names = names.iter().map(ident).collect_vec();
        for expr in
            all.members.iter_mut().flat_map(|it| it.columns.iter_mut().chain(&mut it.filters))
        {
            *expr = over(expr, &stored, &names)?;
        }
        Some(all)
    }

    /// The merged inputs of a join or union, with their members' columns computed.
    fn input(&self, parts: &[&LogicalPlan]) -> Option<Merged> {
        let mut all = self.merge(parts)?;
        let computes = |it: &Member| it.columns.iter().any(|it| !matches!(it, Expr::Column(_)));
        if !all.members.iter().any(computes) {
            let common = all.take_common();
            return all.filter(common);
        }
        let (all, mut known) = (all.tight()?, Vec::new());
        let mut members = all.members.clone();
        for (number, member) in members.iter_mut().enumerate() {
            for (expr, field) in member.columns.iter_mut().zip(parts[number].schema().fields()) {
                if !matches!(expr, Expr::Column(_)) {
                    let is_common = all.members.iter().all(|it| it.columns.contains(expr));
                    let guarded = all.guarded(number, expr.clone(), is_common)?;
                    *expr = self.column(&mut known, guarded, field.name());
                }
            }
        }
        let kept = all.plan.schema().columns().into_iter().map(Expr::Column);
        let exprs = kept.chain(known.into_iter().map(|(expr, name)| expr.alias(name))).collect();
        Some(Merged { plan: project(exprs, Arc::new(all.plan)).ok()?, members, is_tight: true })
    }

    fn joins(&self, joins: &[df::Join]) -> Option<Merged> {
        use JoinType::*;
        let how = |it: &df::Join| Some((it.join_type, it.null_equality, it.null_aware));
        let (kind, nulls, null_aware) = agreed(joins.iter().map(how))?;
        let left = self.input(&joins.iter().map(|it| &*it.left).collect_vec())?;
        let right = self.input(&joins.iter().map(|it| &*it.right).collect_vec())?;
        // A filter can wait until after the join only on a side whose rows are never padded or tested.
        let may_wait = match kind {
            Inner => true,
            Left | LeftSemi | LeftAnti => right.is_alike(),
            Right | RightSemi | RightAnti => left.is_alike(),
            Full => left.is_alike() && right.is_alike(),
            LeftMark | RightMark => false,
        };
        let sides = || joins.iter().zip(&left.members).zip(&right.members);
        let (on, filter) = agreed(sides().map(|((join, a), b)| {
            let schema = join.left.schema().join(join.right.schema()).ok()?;
            let columns = [&a.columns[..], &b.columns].concat();
            let mapped = |expr| over(expr, &schema, &columns);
            let on = join.on.iter().map(|(a, b)| mapped(a).zip(mapped(b)));
            let filter = join.filter.iter().map(mapped).collect::<Option<Vec<_>>>()?;
            Some((on.collect::<Option<Vec<_>>>()?, filter.into_iter().next()))
        }))?;
        let is_tight = left.is_tight && right.is_tight && (left.is_alike() || right.is_alike());
        let is_safe = on.iter().flat_map(|(a, b)| [a, b]).chain(&filter).all(never_fails);
        (may_wait && (is_tight || is_safe)).then_some(())?;
        let members = sides().map(|((_, a), b)| match kind {
            LeftSemi | LeftAnti => a.clone(),
            RightSemi | RightAnti => b.clone(),
            _ => Member {
                columns: [&a.columns[..], &b.columns].concat(),
                filters: [&a.filters[..], &b.filters].concat(),
            },
        });
        let members = members.collect();
        let (left, right, by) =
            (Arc::new(left.plan), Arc::new(right.plan), joins[0].join_constraint);
        let join = df::Join::try_new(left, right, on, filter, kind, by, nulls, null_aware).ok()?;
        Some(Merged { plan: LogicalPlan::Join(join), members, is_tight })
    }

    fn aggregates(&self, steps: &[df::Aggregate]) -> Option<Merged> {
        let input = self.merge(&steps.iter().map(|it| &*it.input).collect_vec())?.tight()?;
        let mapped = |exprs: fn(&df::Aggregate) -> &Vec<Expr>| {
            let each = steps.iter().zip(&input.members).map(|(step, member)| {
                exprs(step)
                    .iter()
                    .map(|it| over(it, step.input.schema(), &member.columns))
                    .collect()
            });
            each.collect::<Option<Vec<Vec<_>>>>()
        };
        let keys = mapped(|it| &it.group_expr)?.into_iter().all_equal_value().ok()?;
        let (calls, mut groups, mut results) =
            (mapped(|it| &it.aggr_expr)?, Vec::new(), Vec::new());
        let named = keys.iter().zip(steps[0].schema.fields());
        let outputs = named.map(|(key, it)| self.column(&mut groups, key.clone(), it.name()));
        let outputs = outputs.collect_vec();
        // A filter on the keys picks whole groups.
        let on_groups = |filter: &Expr| {
            let key = |it: &Column| keys.iter().position(|key| key.try_as_col() == Some(it));
            filter.column_refs().into_iter().all(|it| key(it).is_some()).then_some(())?;
            let all = input.plan.schema().columns().into_iter();
            let all =
                all.map(|it| key(&it).map_or(lit(true), |at| outputs[at].clone())).collect_vec();
            over(filter, input.plan.schema(), &all).filter(|_| !keys.is_empty())
        };
        let picks_groups =
            input.members.iter().flat_map(|it| &it.filters).all(|it| on_groups(it).is_some());
        let mut members = Vec::new();
        for (number, (member, step)) in input.members.iter().zip(steps).enumerate() {
            let own_rows = conjunction(member.filters.iter().cloned());
            let mut columns = outputs.clone();
            for (call, field) in
                calls[number].iter().zip(step.schema.fields().iter().skip(keys.len()))
            {
                let is_common = calls.iter().all(|others| others.contains(call));
                let Expr::AggregateFunction(mut call) = call.clone() else { return None };
                if !(is_common && picks_groups) {
                    for arg in call.params.args.iter_mut().chain(call.params.filter.as_deref_mut())
                    {
                        *arg = input.guarded(number, arg.clone(), is_common)?;
                    }
                    let filters = own_rows.iter().cloned().chain(call.params.filter.map(|it| *it));
                    call.params.filter = conjunction(filters).map(Box::new);
                }
                call.params.order_by.is_empty().then_some(())?;
                columns.push(self.column(
                    &mut results,
                    Expr::AggregateFunction(call),
                    field.name(),
                ));
            }
            let filters = match own_rows {
                Some(_) if picks_groups => member.filters.iter().filter_map(on_groups).collect(),
                Some(own) if !keys.is_empty() => {
                    let rows = count(lit(1_i64)).filter(own).build().ok()?;
                    vec![self.column(&mut results, rows, "count").gt(lit(0_i64))]
                }
                _ => Vec::new(),
            };
            members.push(Member { columns, filters });
        }
        let define =
            |all: Vec<(Expr, String)>| all.into_iter().map(|(it, name)| it.alias(name)).collect();
        let plan =
            df::Aggregate::try_new(Arc::new(input.plan), define(groups), define(results)).ok()?;
        Some(Merged { plan: LogicalPlan::Aggregate(plan), members, is_tight: true })
    }

    fn unions(&self, unions: &[df::Union]) -> Option<Merged> {
        let count = agreed(unions.iter().map(|it| Some(it.inputs.len())))?;
        let input =
            |at: usize| self.input(&unions.iter().map(|it| &*it.inputs[at]).collect_vec())?.tight();
        let inputs = (0..count).map(input).collect::<Option<Vec<_>>>()?;
        // A column of the union is an expression over each input.
        let mut known = Vec::<(Vec<Expr>, String)>::new();
        let mut column = |exprs: Vec<Expr>, hint: &str| {
            let at = known.iter().position(|(own, _)| *own == exprs).unwrap_or_else(|| {
                known.push((exprs, self.name(hint)));
                known.len() - 1
            });
            ident(&known[at].1)
        };
        let mut members = Vec::new();
        for (number, union) in unions.iter().enumerate() {
            let own = || inputs.iter().map(|input| &input.members[number]);
            let fields = union.schema.fields().iter().enumerate();
            let columns = fields
                .map(|(at, it)| column(own().map(|m| m.columns[at].clone()).collect(), it.name()));
            let columns = columns.collect();
            let rows = own().map(|it| conjunction(it.filters.iter().cloned()).unwrap_or(lit(true)));
            let filters =
                own().any(|it| !it.filters.is_empty()).then(|| column(rows.collect(), "wanted"));
            members.push(Member { columns, filters: Vec::from_iter(filters) });
        }
        let plans = inputs.into_iter().enumerate().map(|(at, input)| {
            let exprs = known.iter().map(|(exprs, name)| exprs[at].clone().alias(name));
            project(exprs.collect(), Arc::new(input.plan)).map(Arc::new).ok()
        });
        let union = df::Union::try_new_with_loose_types(plans.collect::<Option<_>>()?).ok()?;
        Some(Merged { plan: LogicalPlan::Union(union), members, is_tight: true })
    }
}
