//! What the query calls each column that a plan knows by its id.
//!
//! A user's column has the id `name#7`, and a value on the way to one `#purpose-7`. The second kind
//! is shown as the expression that computes it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::call::passes_on;
use super::expression::{Speller, cast};
use super::term::{Origin, Term, quoted};
use crate::error::redact;
use crate::plan::resolver::Resolver;
use crate::spark::zone::Zone;

pub struct Names {
    zone: Zone,
    /// Those that their ids hold only the start of.
    long: HashMap<Arc<str>, String>,
    /// The aggregates and window functions as the query wrote them, before any rewriting.
    definitions: HashMap<String, Definition>,
    /// By the address of the table's schema, which is all that a physical scan keeps of it.
    tables: HashMap<*const Schema, Table>,
}

struct Definition {
    term: Term,
    alias: Option<String>,
}

pub struct Table {
    pub name: String,
    /// By their names in the table.
    pub columns: HashMap<String, Term>,
}

/// A column that a step makes.
pub struct Output {
    /// How later steps refer to it.
    pub term: Term,
    /// How the step lists it, if it does more than pass it on.
    pub item: Option<String>,
}

/// Whether Spark made the name from an expression, as `sum(x)` or `(a + 1)`.
fn is_generated(name: &str) -> bool {
    let function = name.split_once('(').map(|(function, _)| function);
    name.is_empty()
        || name.starts_with("CASE ")
        || name.contains(" LIKE ")
        || function.is_some_and(|it| it.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'))
}

impl Names {
    pub fn of(plan: &LogicalPlan, resolver: &Resolver) -> Self {
        let (zone, long) = (resolver.settings.zone, resolver.long_names.borrow().clone());
        let mut names = Self { zone, long, definitions: HashMap::new(), tables: HashMap::new() };
        names.learn(plan);
        names
    }

    #[recursive::recursive]
    fn learn(&mut self, plan: &LogicalPlan) {
        plan.inputs().into_iter().for_each(|input| self.learn(input));
        let _infallible = plan.apply_subqueries(|subquery| {
            self.learn(subquery);
            Ok(TreeNodeRecursion::Continue)
        });
        match plan {
            LogicalPlan::Aggregate(own) => self.define(&own.aggr_expr),
            LogicalPlan::Window(own) => self.define(&own.window_expr),
            LogicalPlan::Projection(own) => {
                own.expr.iter().for_each(|it| self.rename(it, &own.input))
            }
            LogicalPlan::TableScan(scan) => {
                let table = Table { name: scan.table_name.table().into(), columns: HashMap::new() };
                self.tables.insert(Arc::as_ptr(&scan.source.schema()), table);
            }
            _ => {}
        }
    }

    fn define(&mut self, calls: &[Expr]) {
        for call in calls {
            let Expr::Alias(alias) = call else { continue };
            let term = self.speller(&|id| self.column(id)).term(&alias.expr);
            self.definitions.insert(alias.name.clone(), Definition { term, alias: None });
        }
    }

    /// Notes the name that a projection gives to a table's column or to a definition.
    fn rename(&mut self, expr: &Expr, input: &LogicalPlan) {
        let Expr::Alias(alias) = expr else { return };
        let inner = std::iter::successors(Some(&*alias.expr), |expr| passes_on(expr)).last();
        let Some(column) = inner.and_then(Expr::try_as_col) else { return };
        if let LogicalPlan::TableScan(scan) = input {
            let term = self.column(&alias.name);
            if let Some(table) = self.tables.get_mut(&Arc::as_ptr(&scan.source.schema())) {
                table.columns.entry(column.name.clone()).or_insert(term);
            }
        } else if let Some(name) = self.name(&alias.name).filter(|it| !is_generated(it)).map(quoted)
            && let Some(definition) = self.definitions.get_mut(&column.name)
        {
            definition.alias.get_or_insert(name);
        }
    }

    pub fn speller<'a>(&self, column: &'a dyn Fn(&str) -> Term) -> Speller<'a> {
        Speller { zone: self.zone, column }
    }

    pub fn table(&self, schema: &SchemaRef) -> Option<&Table> {
        self.tables.get(&Arc::as_ptr(schema))
    }

    /// `None` unless the id is that of a user's column.
    fn name<'a>(&'a self, id: &'a str) -> Option<&'a str> {
        let (start, number) = id.rsplit_once('#')?;
        let is_number =
            !number.is_empty() && number.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        is_number.then(|| self.long.get(id).map_or(start, String::as_str))
    }

    /// A column of which nothing is known but its id.
    pub fn column(&self, id: &str) -> Term {
        if let Some(output) = self.defined(id) {
            return output.term;
        }
        match (self.name(id), id.strip_prefix('#').or(id.strip_prefix("__"))) {
            (Some(name), _) if is_generated(name) => {
                Term::atom(redact::without_keys(name.to_owned())).read()
            }
            (Some(name), _) => Term::named(name),
            (None, Some(purpose)) => {
                Term::named(purpose.trim_end_matches(|c: char| !c.is_alphabetic()))
            }
            (None, None) => Term::named(id),
        }
    }

    /// The column of an aggregate or a window function.
    pub fn defined(&self, id: &str) -> Option<Output> {
        let Definition { term, alias } = self.definitions.get(id)?;
        let item = match alias {
            Some(alias) if term.text() != format!("{alias}(*)") => format!("{term} AS {alias}"),
            _ => term.to_string(),
        };
        let term = alias.as_ref().map_or_else(|| term.clone(), Term::atom).read();
        Some(Output { term, item: Some(item) })
    }

    /// The column `id`, which holds this value.
    pub fn output(&self, id: &str, value: Term) -> Output {
        let is_read = value.origin != Origin::Computed;
        let Some(name) = self.name(id) else { return Output { term: value.read(), item: None } };
        if is_generated(name) || !is_read && value.text().replace('\'', "") == name {
            let item = (!is_read).then(|| value.to_string());
            return Output { term: value.read(), item };
        }
        let term = Term::named(name);
        let item = (term.text() != value.text()).then(|| format!("{value} AS {term}"));
        Output { term, item }
    }

    /// The same for a select list's item, where even a cast that changes no value is shown.
    pub fn selected(&self, id: &str, expr: &Expr, speller: &Speller) -> Output {
        let value = speller.term(expr);
        let output = self.output(id, value.clone());
        match expr {
            Expr::Cast(own) if output.item.is_some() && value.origin == Origin::Input => {
                self.output(id, cast("CAST", &value, own.field.data_type()))
            }
            _ => output,
        }
    }
}
