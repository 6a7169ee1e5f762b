//! The steps that a physical plan runs.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};
use itertools::Itertools;

use super::expression::{by_position, logical};
use super::logical::{aggregate_step, generate, limit_step, operator_step};
use super::names::{Names, Output};
use super::reason::Reasons;
use super::step::{Detail, Kind, NodeId, Step, counted, listed, words};
use super::term::Term;
use crate::memory;
use crate::plan::operator::{InputColumns, OperatorExec};

pub type Plan = Arc<dyn ExecutionPlan>;

const MOST_COLUMNS: usize = 100;

pub struct Describer<'a> {
    pub names: &'a Names,
    pub detail: Detail,
    /// The columns of the reused parts that have been shown.
    pub parts: RefCell<HashMap<usize, Vec<Term>>>,
}

/// A node, and all beneath it.
pub struct Described {
    pub step: Step,
    pub columns: Vec<Term>,
    pub reasons: Reasons,
    /// The most rows that the steps so far are seen to give.
    pub limit: Option<usize>,
}

/// A node's step, unless it does nothing that the query asked for, and its columns.
pub type Own = (Option<Step>, Vec<Term>);

impl Describer<'_> {
    pub fn tree(&self, plan: &Plan) -> Step {
        self.describe(plan).step
    }

    #[recursive::recursive]
    pub(super) fn describe(&self, plan: &Plan) -> Described {
        let node = memory::unbound(plan);
        let mut inputs = node.children().into_iter().map(|it| self.describe(it)).collect_vec();
        let described = if inputs.is_empty() {
            let mut source = self.source(node);
            self.finish(&mut source.step, plan, &source.columns);
            source
        } else {
            match self.own(node, &mut inputs) {
                (None, columns) => {
                    let mut input = inputs.swap_remove(0);
                    let ends_sort =
                        node.is::<SortPreservingMergeExec>() && input.step.kind == Kind::Sort;
                    if ends_sort || node.is::<AggregateExec>() {
                        input.step.node = Some(NodeId::of(plan));
                    }
                    Described { columns, ..input }
                }
                (Some(mut step), columns) => {
                    self.finish(&mut step, plan, &columns);
                    above(step, columns, inputs)
                }
            }
        };
        limited(described, plan)
    }

    fn finish(&self, step: &mut Step, plan: &Plan, columns: &[Term]) {
        step.node = Some(NodeId::of(plan));
        if self.detail == Detail::Full {
            let partitions = counted(plan.output_partitioning().partition_count(), "partition");
            let names = columns.iter().map(Term::to_string).collect_vec();
            let names = if names.is_empty() { "none".into() } else { listed(&names, MOST_COLUMNS) };
            step.notes.push(format!("{partitions}; columns: {names}"));
        }
    }

    pub fn term(&self, expr: &Arc<dyn PhysicalExpr>, columns: &[Term]) -> Term {
        self.names.speller(&by_position(columns)).term(&logical(expr))
    }

    fn sort_keys(&self, keys: &[PhysicalSortExpr], columns: &[Term]) -> String {
        let key = |key: &PhysicalSortExpr| {
            let key = logical(&key.expr).sort(!key.options.descending, key.options.nulls_first);
            self.names.speller(&by_position(columns)).sort_key(&key)
        };
        keys.iter().map(key).join(", ")
    }

    fn own(&self, node: &Plan, inputs: &mut [Described]) -> Own {
        let mut columns = inputs[0].columns.clone();
        let schema = node.schema();
        let ids = schema.fields().iter().map(|field| field.name());
        let minor = |title: String| (self.detail == Detail::Full).then(|| Step::other(title));
        let step = if let Some(own) = node.downcast_ref::<ProjectionExec>() {
            return self.projection(own, &mut inputs[0]);
        } else if let Some(own) = node.downcast_ref::<AggregateExec>() {
            return self.aggregate(own, &mut inputs[0]);
        } else if let Some(own) = self.join(node, inputs) {
            return own;
        } else if let Some(own) = node.downcast_ref::<FilterExec>() {
            let test =
                self.names.speller(&by_position(&columns)).condition(&logical(own.predicate()));
            columns = chosen(columns, own.projection().as_deref());
            Some(Step::new(Kind::Filter, "Filter").with([test]))
        } else if let Some(own) = node.downcast_ref::<SortExec>() {
            let first = own.fetch().map(|rows| format!(", keeping the first {rows}"));
            let keys = self.sort_keys(own.expr(), &columns);
            Some(Step::new(Kind::Sort, format!("Sort by {keys}{}", first.unwrap_or_default())))
        } else if node.is::<WindowAggExec>() || node.is::<BoundedWindowAggExec>() {
            let output = |id: &String| {
                let unknown = || Output { term: self.names.column(id), item: None };
                self.names.defined(id).unwrap_or_else(unknown)
            };
            let added = ids.skip(columns.len()).map(output).collect_vec();
            columns.extend(added.iter().map(|output| output.term.clone()));
            let items = added.into_iter().filter_map(|output| output.item).unique();
            Some(Step::new(Kind::Window, "Window").with(items))
        } else if node.is::<UnionExec>() || node.is::<InterleaveExec>() {
            columns = ids.zip(columns).map(|(id, it)| self.names.output(id, it).term).collect();
            Some(Step::other("Union"))
        } else if let Some(own) = node.downcast_ref::<UnnestExec>() {
            let at = own.list_column_indices().first().map_or(0, |it| it.index_in_input_schema);
            columns.get_mut(at).zip(schema.fields().get(at)).map(|(it, f)| generate(f.name(), it))
        } else if let Some(own) = node.downcast_ref::<ScalarSubqueryExec>() {
            for (input, link) in inputs.iter_mut().skip(1).zip(own.subqueries()) {
                let label = Step::other(format!("Subquery {}", link.index.as_usize() + 1));
                let plan = std::mem::replace(&mut input.step, label);
                input.step.inputs.push(plan);
                input.reasons = Reasons::default();
            }
            Some(Step::other("With subqueries"))
        } else if let Some(own) = node.downcast_ref::<OperatorExec>() {
            let input = node.children()[0].schema();
            let mut known: HashMap<_, _> =
                input.fields().iter().map(|it| it.name().clone()).zip(columns.clone()).collect();
            let step = operator_step(own.operator(), self.names, &mut known);
            let added =
                |id: &String| known.get(id).cloned().unwrap_or_else(|| self.names.column(id));
            if own.operator().input_columns() == InputColumns::Dropped {
                columns.clear();
            }
            columns.extend(ids.skip(columns.len()).map(added));
            step
        } else if let Some(own) = node.downcast_ref::<RepartitionExec>() {
            minor(match own.partitioning() {
                Partitioning::Hash(keys, _) => {
                    format!(
                        "Shuffle by {}",
                        keys.iter().map(|it| self.term(it, &columns)).join(", ")
                    )
                }
                _ => "Shuffle".to_owned(),
            })
        } else if node.is::<SortPreservingMergeExec>() {
            minor("Merge the sorted partitions".to_owned())
        } else if node.is::<CoalescePartitionsExec>() {
            minor("Merge the partitions".to_owned())
        } else if node.is::<GlobalLimitExec>()
            || node.is::<LocalLimitExec>()
            || node.is::<CooperativeExec>()
        {
            None
        } else {
            if node.children()[0].schema().fields() != schema.fields() {
                columns = ids.map(|id| self.names.column(id)).collect();
            }
            Some(Step::other(words(node.name())))
        };
        (step, columns)
    }

    fn projection(&self, node: &ProjectionExec, input: &mut Described) -> Own {
        let column = by_position(&input.columns);
        let speller = self.names.speller(&column);
        let (mut items, mut columns) = (Vec::new(), Vec::new());
        let (mut calls, mut is_rewritten) = (Vec::new(), false);
        for own in node.expr() {
            let expr = logical(&own.expr);
            let Some(Output { term, item }) = self.names.defined(&own.alias) else {
                let output = self.names.selected(&own.alias, &expr, &speller);
                items.extend(output.item);
                columns.push(output.term);
                continue;
            };
            let value = speller.term(&expr);
            if value.text() != term.text() {
                match beneath_limit(&mut input.step).kind {
                    Kind::Aggregate => is_rewritten = true,
                    _ => items.push(format!("{value} AS {term}")),
                }
            }
            calls.extend(item);
            columns.push(term);
        }
        // DISTINCT aggregates are rewritten, and get their ids back only here.
        if is_rewritten {
            beneath_limit(&mut input.step).items = calls;
        }
        ((!items.is_empty()).then(|| Step::new(Kind::Project, "Project").with(items)), columns)
    }

    /// The columns of a first half are those of the finished aggregate.
    fn aggregate(&self, node: &AggregateExec, input: &mut Described) -> Own {
        let keys = node.group_expr().expr();
        if node.mode().input_mode() == AggregateInputMode::Partial {
            let columns = input.columns.clone();
            if input.step.kind == Kind::PartialAggregate && self.detail == Detail::Brief {
                input.step.kind = Kind::Aggregate;
                return (None, columns);
            }
            return (Some(Step::new(Kind::Aggregate, "Combine the partitions' groups")), columns);
        }
        let key = |(expr, id): &(_, String)| (id.clone(), self.term(expr, &input.columns));
        let calls = node.aggr_expr().iter().zip(node.filter_expr()).map(|(call, filter)| {
            let expr = Expr::AggregateFunction(AggregateFunction::new_udf(
                Arc::new(call.fun().clone()),
                call.expressions().iter().map(logical).collect(),
                call.is_distinct(),
                filter.as_ref().map(|filter| Box::new(logical(filter))),
                Vec::new(),
                None,
            ));
            let term = self.names.speller(&by_position(&input.columns)).term(&expr);
            (call.name().to_owned(), term)
        });
        let (mut step, columns) =
            aggregate_step(keys.iter().map(key).collect(), calls.collect(), self.names);
        if *node.mode() == AggregateMode::Partial {
            step.kind = Kind::PartialAggregate;
        }
        (Some(step), columns)
    }
}

fn beneath_limit(step: &mut Step) -> &mut Step {
    if step.kind == Kind::Limit && !step.inputs.is_empty() { &mut step.inputs[0] } else { step }
}

pub fn chosen(columns: Vec<Term>, positions: Option<&[usize]>) -> Vec<Term> {
    match positions {
        Some(positions) => positions.iter().filter_map(|at| columns.get(*at).cloned()).collect(),
        None => columns,
    }
}

fn above(mut step: Step, columns: Vec<Term>, inputs: Vec<Described>) -> Described {
    let limit = inputs.first().and_then(|it| it.limit).filter(|_| step.kind == Kind::Project);
    let (steps, reasons): (Vec<_>, Vec<_>) =
        inputs.into_iter().map(|input| (input.step, input.reasons)).unzip();
    step.inputs = steps;
    let reasons = Reasons::give(reasons, &mut step);
    Described { step, columns, reasons, limit }
}

/// DataFusion repeats a limit in any node beneath it that can stop early. It is shown once.
fn limited(mut described: Described, plan: &Plan) -> Described {
    let (node, id) = (memory::unbound(plan), Some(NodeId::of(plan)));
    let (skip, limit) = (node.downcast_ref().map_or(0, GlobalLimitExec::skip), node.fetch());
    if node.is::<SortExec>() {
        return Described { limit, ..described };
    } else if skip == 0 && (limit.is_none() || limit == described.limit) {
        if limit.is_some() && described.step.kind == Kind::Limit {
            described.step.node = id;
        }
        return described;
    }
    let step = Step { node: id.filter(|_| described.step.node != id), ..limit_step(skip, limit) };
    let columns = described.columns.clone();
    Described { limit, ..above(step, columns, vec![described]) }
}
