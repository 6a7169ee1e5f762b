//! The steps of a logical plan. A physical one has the same words for those that it shares.

use std::collections::HashMap;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, FetchType, LogicalPlan, SkipType, TableScan};
use itertools::Itertools;

use super::join::{join_step, key_tests};
use super::names::{Names, Output};
use super::source::table_title;
use super::step::{Kind, Step, listed, words};
use super::term::{Origin, Term};
use crate::plan::operator::{self, Operator};

const MOST_KEYS: usize = 12;

/// The columns that have been met, by id.
type Known = HashMap<String, Term>;

pub fn tree(plan: &LogicalPlan, names: &Names) -> Step {
    describe(plan, names, &mut Known::new())
}

#[recursive::recursive]
fn describe(plan: &LogicalPlan, names: &Names, known: &mut Known) -> Step {
    let mut inputs = plan.inputs().into_iter().map(|it| describe(it, names, known)).collect_vec();
    let _infallible = plan.apply_subqueries(|subquery| {
        inputs.push(describe(subquery, names, known));
        Ok(TreeNodeRecursion::Continue)
    });
    let (step, made) = match operator::of(plan) {
        Some(operator) => (operator_step(operator, names, known), Vec::new()),
        None => own(plan, names, known),
    };
    known.extend(plan.schema().fields().iter().map(|field| field.name().clone()).zip(made));
    match step {
        None if inputs.len() == 1 => inputs.swap_remove(0),
        step => Step { inputs, ..step.unwrap_or_else(|| Step::other("With subqueries")) },
    }
}

/// The step, and its columns if it makes any.
fn own(plan: &LogicalPlan, names: &Names, known: &Known) -> (Option<Step>, Vec<Term>) {
    let column = |id: &str| known.get(id).cloned().unwrap_or_else(|| names.column(id));
    let speller = names.speller(&column);
    let ids = || plan.schema().fields().iter().map(|field| field.name());
    let step = match plan {
        LogicalPlan::Projection(own) => {
            let outputs = ids().zip(&own.expr).map(|(id, it)| names.output(id, speller.term(it)));
            let (items, columns): (Vec<_>, Vec<_>) = outputs.map(|it| (it.item, it.term)).unzip();
            let step = Step::new(Kind::Project, "Project").with(items.into_iter().flatten());
            return (Some(step).filter(|step| !step.items.is_empty()), columns);
        }
        LogicalPlan::Aggregate(own) => {
            let values = own.group_expr.iter().chain(&own.aggr_expr).map(|it| speller.term(it));
            let mut keys = ids().cloned().zip(values).collect_vec();
            let calls = keys.split_off(own.group_expr.len().min(keys.len()));
            let (step, columns) = aggregate_step(keys, calls, names);
            return (Some(step), columns);
        }
        LogicalPlan::TableScan(scan) => {
            let table = names.table(&scan.source.schema());
            let read = |id: &String| table.and_then(|table| table.columns.get(id)).cloned();
            let columns =
                ids().map(|id| read(id).unwrap_or_else(|| names.column(id))).collect_vec();
            let filters = scan.filters.iter().map(|filter| {
                let column = |id: &str| read(&id.to_owned()).unwrap_or_else(|| Term::named(id));
                format!("where {}", names.speller(&column).term(filter))
            });
            let step = Step::other(table_title(scan.table_name.table())).with(&columns);
            return (
                Some(Step { statements: sql(scan), notes: filters.collect(), ..step }),
                columns,
            );
        }
        LogicalPlan::Unnest(own) => {
            let mut columns = ids().map(|id| column(id)).collect_vec();
            let at = own.list_type_columns.first().map_or(0, |(at, _)| *at);
            let step = columns.get_mut(at).zip(ids().nth(at)).map(|(it, id)| generate(id, it));
            return (step, columns);
        }
        LogicalPlan::Filter(own) => {
            Step::new(Kind::Filter, "Filter").with([speller.condition(&own.predicate)])
        }
        LogicalPlan::Window(_) => {
            let added = ids().skip(plan.inputs()[0].schema().fields().len());
            Step::other("Window").with(added.filter_map(|id| names.defined(id)?.item).unique())
        }
        LogicalPlan::Sort(own) => Step::other(format!(
            "Sort by {}",
            own.expr.iter().map(|it| speller.sort_key(it)).join(", ")
        )),
        LogicalPlan::Join(own) => {
            let keys = own.on.iter().map(|(a, b)| (speller.term(a), speller.term(b)));
            let mut tests = key_tests(keys, own.null_equality);
            tests.extend(own.filter.iter().map(|filter| speller.condition(filter)));
            join_step(own.join_type, "", tests)
        }
        LogicalPlan::Limit(own) => match (own.get_skip_type(), own.get_fetch_type()) {
            (Ok(SkipType::Literal(skip)), Ok(FetchType::Literal(rows))) => limit_step(skip, rows),
            _ => Step::other("Limit"),
        },
        LogicalPlan::Union(_) => Step::other("Union"),
        LogicalPlan::Subquery(_) => Step::other("Subquery"),
        LogicalPlan::EmptyRelation(own) => {
            Step::other(if own.produce_one_row { "One row" } else { "No rows" })
        }
        LogicalPlan::SubqueryAlias(_) => return (None, Vec::new()),
        LogicalPlan::Extension(own) => Step::other(words(own.node.name())),
        other => Step::other(other.display().to_string().split(':').next().unwrap_or_default()),
    };
    (Some(step), Vec::new())
}

/// PostgreSQL's sources print as their SQL.
fn sql(scan: &TableScan) -> Vec<String> {
    let source = source_as_provider(&scan.source).ok();
    let source = source.filter(|_| scan.table_name.table() == "postgres");
    source.iter().map(|source| format!("{source:?}")).collect()
}

/// Each key and call is its id and its value. Also gives the columns.
pub fn aggregate_step(
    keys: Vec<(String, Term)>,
    calls: Vec<(String, Term)>,
    names: &Names,
) -> (Step, Vec<Term>) {
    let has_sets = keys.iter().any(|(id, _)| is_grouping_set(id));
    let has_copies = keys.iter().any(|(id, _)| id == operator::COPY);
    let (mut columns, mut shown, mut items) = (Vec::new(), Vec::new(), Vec::new());
    for (id, value) in keys {
        let Output { term, item } = names.output(&id, value);
        // With grouping sets, a key is computed only to blank it.
        let item = item.filter(|_| !has_sets).unwrap_or_else(|| term.to_string());
        shown.push(item);
        columns.push(term);
    }
    for (id, value) in calls {
        let unnamed = || Output { item: Some(value.to_string()), term: value.clone().read() };
        let Output { term, item } = names.defined(&id).unwrap_or_else(unnamed);
        items.extend(item);
        columns.push(term);
    }
    let step = Step::new(Kind::Aggregate, "Aggregate");
    let step = match () {
        () if has_copies => Step { title: "Find the distinct values".into(), ..step },
        () if shown.is_empty() => step.with(items),
        () if items.is_empty() => Step { title: "Distinct".into(), ..step }.with(shown),
        () => Step { title: format!("Aggregate by {}", listed(&shown, MOST_KEYS)), ..step }
            .with(items),
    };
    (step, columns)
}

fn is_grouping_set(id: &str) -> bool {
    id.starts_with("#grouping_set")
}

/// The step that repeats each row for every element of the column `id`, which becomes the element.
pub fn generate(id: &str, list: &mut Term) -> Step {
    if is_grouping_set(id) {
        *list = Term::named("grouping_set");
        return Step::other("Repeat each row for every grouping set");
    }
    list.origin = Origin::Generator;
    Step::other("Generate").with([list.clone()])
}

pub fn limit_step(skip: usize, rows: Option<usize>) -> Step {
    Step::new(
        Kind::Limit,
        match (skip, rows) {
            (0, Some(rows)) => format!("Limit {rows}"),
            (_, Some(rows)) => format!("Limit {rows} offset {skip}"),
            (_, None) => format!("Offset {skip}"),
        },
    )
}

/// Also adds the columns that it computes to those that are known.
pub fn operator_step(operator: &dyn Operator, names: &Names, known: &mut Known) -> Option<Step> {
    let spell = |expr: &Expr, known: &Known| {
        let column = |id: &str| known.get(id).cloned().unwrap_or_else(|| names.column(id));
        names.speller(&column).term(expr)
    };
    let title = operator.title(&|expr| spell(expr, known).to_string())?;
    let mut items = Vec::new();
    for (id, expr) in operator.computed() {
        let Output { term, item } = names.output(id, spell(expr, known));
        known.insert(id.to_owned(), term);
        items.extend(item);
    }
    Some(Step::other(title).with(items))
}
