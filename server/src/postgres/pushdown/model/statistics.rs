//! What PostgreSQL expects of a query's scans: their rows and cost, and the distinct values of the
//! columns that are joined or grouped by. `EXPLAIN` tells all that of views and queries too.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, TableScan};
use itertools::Itertools;

use super::estimate::Estimate;
use super::values::Values;
use crate::error::Result;
use crate::postgres::catalog::{Index, Plan, explain_all};
use crate::postgres::pushdown::Table;
use crate::postgres::pushdown::condition::condition;
use crate::postgres::pushdown::cost::cannot_plan;
use crate::postgres::pushdown::operand::Operand;
use crate::postgres::sql::{Select, Sql};

/// Whatever is done with fewer rows than this takes milliseconds.
const LEAST_ROWS: f64 = 100_000.0;
/// Judging a plan takes time that grows with the square of its size.
const MOST_SCANS: usize = 100;
const MOST_STEPS: usize = 1000;
const MOST_COLUMNS: usize = 256;
/// How long a unit of the planner's cost takes in a scan.
const MICROSECONDS: f64 = 3.5;

#[derive(Default)]
pub struct Statistics {
    sources: Vec<Table>,
    /// By source and filters.
    scans: HashMap<(usize, Vec<Expr>), Option<Plan>>,
    /// By source and column.
    distinct: HashMap<(usize, String), f64>,
}

impl Statistics {
    pub fn of(whole: &LogicalPlan) -> Result<Option<Self>> {
        let (mut steps, mut widest) = (0, 0);
        whole.apply_with_subqueries(|step| {
            (steps, widest) = (steps + 1, widest.max(step.schema().fields().len()));
            Ok(TreeNodeRecursion::Continue)
        })?;
        let (mut own, scans) = (Self::default(), scans(whole)?);
        if steps > MOST_STEPS || widest > MOST_COLUMNS || !(2..=MOST_SCANS).contains(&scans.len()) {
            return Ok(None);
        }
        own.add_scans(whole)?;
        if own.scans.values().flatten().all(|plan| plan.rows < LEAST_ROWS) {
            return Ok(None);
        }
        let (keys, mut questions) = (key_names(whole)?, HashMap::new());
        for (scan, table) in &scans {
            let (Some(number), utf8) = (own.number(table), table.source.relation.server.utf8)
            else {
                continue;
            };
            for column in table.columns(scan.projection.as_ref()) {
                let operand = Operand::new(Sql::column(&column.name), &column, utf8);
                if keys.contains(&column.name) && operand.group_key().is_some() {
                    let columns = vec![Sql::column(&column.name)];
                    let select =
                        Select { group_by: columns.clone(), columns, ..table.rows.clone() };
                    questions.insert((number, column.name.clone()), select);
                }
            }
        }
        let answers = own.ask(questions)?.into_iter();
        own.distinct = answers.filter_map(|(key, plan)| Some((key, plan?.rows))).collect();
        Ok(Some(own))
    }

    pub fn number(&self, table: &Table) -> Option<usize> {
        self.sources.iter().position(|known| known.reads_as(table))
    }

    /// Asks about the scans that are new, each with its filters and without.
    pub fn add_scans(&mut self, plan: &LogicalPlan) -> Result<()> {
        let mut questions = HashMap::new();
        for (scan, table) in scans(plan)? {
            let number = self.number(&table).unwrap_or_else(|| {
                self.sources.push(table.clone());
                self.sources.len() - 1
            });
            for key in [(number, Vec::new()), (number, scan.filters.clone())] {
                if self.scans.contains_key(&key) {
                    continue;
                }
                let columns = table.columns(scan.projection.as_ref());
                let filters = key.1.iter().filter_map(|it| condition(it, &table.source, None));
                let select = Select {
                    columns: columns.iter().map(|it| Sql::column(&it.name)).collect(),
                    filters: filters.map(|it| it.sql).collect(),
                    ..table.rows.clone()
                };
                questions.insert(key, select);
            }
        }
        let answers = self.ask(questions)?;
        self.scans.extend(answers);
        Ok(())
    }

    /// One round trip for each login.
    fn ask<K>(&self, questions: HashMap<(usize, K), Select>) -> Result<Answers<K>> {
        let login = |number: usize| &self.sources[number].source.options.login;
        let first_alike = |number: usize| (0..number).find(|n| login(*n) == login(number));
        let by_login = questions
            .into_iter()
            .into_group_map_by(|((number, _), _)| first_alike(*number).unwrap_or(*number));
        let mut answers = Vec::new();
        for (number, questions) in by_login {
            let source = Arc::clone(&self.sources[number].source);
            let selects = questions.iter().map(|(_, select)| select).collect_vec();
            let asked = async {
                explain_all(&mut *source.scope.borrow(&source.options).await?, &selects).await
            };
            let runtime = tokio::runtime::Handle::current();
            let plans = match runtime.block_on(source.scope.unless_cancelled(asked)) {
                Err(error) if cannot_plan(&error) => None,
                outcome => outcome?,
            };
            let mut plans = plans.unwrap_or_default().into_iter();
            answers.extend(questions.into_iter().map(|(key, _)| (key, plans.next())));
        }
        Ok(answers)
    }

    pub fn scan(&self, scan: &TableScan, table: &Table) -> Option<Estimate> {
        let number = self.number(table)?;
        let all = self.scans.get(&(number, Vec::new()))?.as_ref()?.rows.max(1.0);
        let plan = self.scans.get(&(number, scan.filters.clone()))?.as_ref()?;
        let (rows, utf8) = (plan.rows.max(1.0), table.source.relation.server.utf8);
        let columns = table.columns(scan.projection.as_ref()).into_iter().map(|column| {
            let domain = self.distinct.get(&(number, column.name.clone())).map_or(all, |n| *n);
            let listed = scan.filters.iter().filter_map(|it| values_allowed(it, &column.name));
            let values = Values {
                distinct: listed.fold(domain.min(rows), f64::min).max(1.0),
                domain: domain.max(1.0),
                table_rows: all,
                scan: Some((std::ptr::from_ref(&*table.source).addr(), rows)),
                indexed: Operand::new(Sql::Star, &column, utf8).indexed,
                ..Values::unknown(&column.ty.arrow(), rows)
            };
            (column.name.as_str().into(), values)
        });
        let options = &table.source.options;
        let pushes = (options.push_join, options.push_aggregate);
        Some(Estimate::scan(rows, columns.collect(), plan.cost * MICROSECONDS, pushes))
    }
}

type Answers<K> = Vec<((usize, K), Option<Plan>)>;

/// Whether two scans may read the same source. It takes no round trip.
pub fn reads_twice(plan: &LogicalPlan) -> Result<bool> {
    Ok(!scans(plan)?.iter().map(|(_, table)| table.rows.to_string()).all_unique())
}

/// Whether some scan has a filter on a column with an index.
pub fn filters_by_index(plan: &LogicalPlan) -> Result<bool> {
    Ok(scans(plan)?.iter().any(|(scan, table)| {
        let is_filtered =
            |name: &str| scan.filters.iter().flat_map(Expr::column_refs).any(|it| it.name == name);
        table
            .source
            .relation
            .columns
            .iter()
            .any(|it| it.index > Index::None && is_filtered(&it.name))
    }))
}

fn scans(plan: &LogicalPlan) -> Result<Vec<(TableScan, Table)>> {
    let mut found = Vec::new();
    plan.apply_with_subqueries(|step| {
        if let LogicalPlan::TableScan(scan) = step {
            found.extend(Table::of(scan).map(|table| (scan.clone(), table)));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

/// The columns from which the keys of joins and groupings are made.
fn key_names(plan: &LogicalPlan) -> Result<HashSet<String>> {
    let mut names = HashSet::new();
    let read = |expr: &Expr| expr.column_refs().into_iter().map(|it| it.name.clone()).collect_vec();
    plan.apply_with_subqueries(|step| {
        let fields = step.schema().fields().iter();
        let wanted = fields.positions(|field| names.contains(field.name())).collect_vec();
        match step {
            LogicalPlan::Join(own) => {
                names.extend(own.on.iter().flat_map(|(left, right)| [left, right]).flat_map(read));
            }
            LogicalPlan::Aggregate(own) => names.extend(own.group_expr.iter().flat_map(read)),
            LogicalPlan::Projection(own) => {
                names.extend(wanted.iter().filter_map(|at| own.expr.get(*at)).flat_map(read));
            }
            LogicalPlan::Union(own) => {
                let inputs = own.inputs.iter().cartesian_product(&wanted);
                let fields = inputs.filter_map(|(input, at)| input.schema().fields().get(*at));
                names.extend(fields.map(|field| field.name().clone()));
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(names)
}

/// How many values of the column pass a filter that lists them.
#[recursive::recursive]
fn values_allowed(filter: &Expr, column: &str) -> Option<f64> {
    let is_it = |expr: &Expr| expr.column_refs().iter().map(|it| &*it.name).eq([column]);
    match filter {
        Expr::InList(list) if !list.negated && is_it(&list.expr) => Some(list.list.len() as f64),
        Expr::BinaryExpr(both) => {
            let sides = || [&both.left, &both.right].map(|side| values_allowed(side, column));
            match both.op {
                Operator::Eq if is_it(filter) => Some(1.0),
                Operator::Or => sides().into_iter().sum(),
                Operator::And => sides().into_iter().flatten().reduce(f64::min),
                _ => None,
            }
        }
        _ => None,
    }
}
