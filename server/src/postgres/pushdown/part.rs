//! A part of a plan as one statement, built from its scans upward.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::{Column as PlanColumn, DFSchema};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{self as df, LogicalPlan, TableScan};
use itertools::Itertools;

use super::condition::condition;
use super::expression::{Risk, Translator};
use super::operand::Operand;
use super::statement::Statement;
use super::table::Table;
use crate::postgres::options::{Partitioning, ReadOptions};
use crate::postgres::scan::Opened;
use crate::postgres::sql::{Alias, Derivation, FromItem, Ident, Literal, Select, Sql};
use crate::spark::ranking::Ranking;

/// PostgreSQL allows 1,664 entries in a select list, keys of grouping and sorting included.
pub const MOST_COLUMNS: usize = 1600;
/// Beyond these, PostgreSQL takes longer to plan than pushing saves.
const MOST_LEVELS: usize = 64;
const MOST_SCANS: usize = 64;

/// A result, or why the step stays in the engine.
pub type Pushed<T> = Result<T, String>;

/// A scan as the engine would run it, were nothing more pushed.
#[derive(Clone)]
pub struct Leaf {
    pub source: Arc<Opened>,
    pub select: Select,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grouping {
    None,
    /// By columns, so that later expressions can stand in the same statement.
    ByColumns,
    Other,
}

#[derive(Clone)]
pub struct Part {
    /// All but its select list.
    pub select: Select,
    /// As the plan's schema has them.
    pub columns: Vec<Operand>,
    pub source: Arc<Opened>,
    pub leaves: Vec<Leaf>,
    pub grouping: Grouping,
    pub risk: Risk,
    /// The operations on `numeric` values for each row that is scanned.
    pub work: usize,
    /// Whether the engine would hold all its rows at once too: they are groups, or a top N.
    pub held: bool,
    /// Whether Spark's rows have an order that the statement's may lack.
    pub lost_order: bool,
}

/// One of the ways to write a part, among which PostgreSQL's estimates choose.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Style {
    #[default]
    Plain,
    /// Joins take the forms that probe an index for each row, and that cannot be hashed.
    Probing,
    /// A grouping that is joined is materialized, or each parallel worker might compute it all.
    GroupingOnce,
}

#[derive(Default)]
pub struct Builder {
    aliases: Cell<usize>,
    levels: Cell<usize>,
    pub style: Style,
    /// Whether [`Style::Probing`] would make a difference.
    pub may_probe: Cell<bool>,
    /// Whether [`Style::GroupingOnce`] would.
    pub joins_groups: Cell<bool>,
}

pub fn require(holds: bool, otherwise: &str) -> Pushed<()> {
    holds.then_some(()).ok_or_else(|| otherwise.to_owned())
}

impl Part {
    pub fn new(select: Select, columns: Vec<Operand>, source: Arc<Opened>) -> Self {
        let (leaves, risk, work, held, lost_order) = Default::default();
        let grouping = Grouping::None;
        Self { select, columns, source, leaves, grouping, risk, work, held, lost_order }
    }

    pub fn allowed(&self, option: &str, flag: fn(&ReadOptions) -> bool) -> Pushed<()> {
        let on = self.leaves.iter().all(|leaf| flag(&leaf.source.options));
        on.then_some(()).ok_or_else(|| format!("`{option}` is false"))
    }

    /// Whether its rows are those of its FROM that pass its WHERE.
    pub fn is_plain(&self) -> bool {
        self.grouping == Grouping::None
            && self.select.order_by.is_empty()
            && !self.select.is_sliced()
    }

    /// Whether it reads one source row by row, so that it can be split as a scan can.
    pub fn is_scan(&self) -> bool {
        self.is_plain() && self.leaves.len() == 1 && !self.held && !self.lost_order && {
            matches!(self.select.from, FromItem::Aliased(..))
                || self.source.options.source.relation_name().is_none()
        }
    }

    pub fn selecting(&self, columns: impl Fn(&Operand) -> Sql) -> Select {
        Select { columns: self.columns.iter().map(columns).collect(), ..self.select.clone() }
    }

    /// Takes over the accounts of another part that the statement now holds.
    pub fn absorb(&mut self, leaves: Vec<Leaf>, risk: Risk) -> Pushed<()> {
        for Leaf { source, .. } in &leaves {
            let (own, other) = (&self.source.options, &source.options);
            let alike = own.login == other.login && own.query_timeout == other.query_timeout;
            require(alike, "its sources differ in database, login or `queryTimeout`")?;
            let prepared = own.source.prefix.is_some() || other.source.prefix.is_some();
            require(!prepared, "a source with `prepareQuery` cannot share a statement")?;
        }
        self.leaves.extend(leaves);
        self.risk = self.risk.max(risk);
        require(self.leaves.len() <= MOST_SCANS, "it reads too many tables for one statement")
    }
}

impl Builder {
    pub fn new(style: Style) -> Self {
        Self { style, ..Self::default() }
    }

    pub fn alias(&self) -> Alias {
        self.aliases.set(self.aliases.get() + 1);
        Alias(self.aliases.get())
    }

    pub fn part(&self, plan: &LogicalPlan) -> Pushed<Part> {
        let level = self.levels.replace(self.levels.get() + 1);
        let part = require(level < MOST_LEVELS, "it is too deep for one statement")
            .and_then(|()| self.step(plan));
        self.levels.set(level);
        let part = part?;
        let entries = part.columns.len() + part.select.group_by.len() + part.select.order_by.len();
        require(entries <= MOST_COLUMNS, "it has more columns than a statement may")?;
        Ok(part)
    }

    #[recursive::recursive]
    fn step(&self, plan: &LogicalPlan) -> Pushed<Part> {
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan),
            LogicalPlan::SubqueryAlias(alias) => self.part(&alias.input),
            LogicalPlan::Projection(projection) => self.projection(projection),
            LogicalPlan::Filter(filter) => self.filter(filter),
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate),
            LogicalPlan::Sort(sort) => self.sort(sort),
            LogicalPlan::Limit(limit) => self.limit(limit),
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Union(union) => self.union(union),
            LogicalPlan::Window(_) => Err("window functions run in the engine".to_owned()),
            _ => Err("its input is made in the engine".to_owned()),
        }
    }

    fn scan(&self, scan: &TableScan) -> Pushed<Part> {
        let provider = source_as_provider(&scan.source).ok();
        if let Some(statement) = provider.as_ref().and_then(|it| it.downcast_ref::<Statement>()) {
            return Ok(self.settled(statement));
        }
        let table = Table::of(scan).ok_or("it reads what is not in PostgreSQL")?;
        let (source, alias) = (&table.source, self.alias());
        let overlaps = matches!(source.options.partitioning, Partitioning::Predicates(_));
        require(!overlaps, "`predicates` choose the rows")?;
        let mut rows = table.rows.clone();
        let prefix = rows.prefix.take();
        let from = match table.rows.relation_name() {
            Some(_) => FromItem::Aliased(Box::new(rows.from), alias),
            None => FromItem::Derived { selects: vec![rows], alias, how: Derivation::Plain },
        };
        let filters = scan.filters.iter().filter_map(|it| condition(it, source, Some(alias)));
        let select =
            Select { filters: filters.map(|it| it.sql).collect(), ..Select::all(prefix, from) };
        let columns = table.columns(scan.projection.as_ref()).into_iter().map(|column| {
            let sql = Sql::Field(alias, Ident::new(&column.name));
            Operand::new(sql, &column, source.relation.server.utf8)
        });
        let mut part = Part::new(select, columns.collect(), Arc::clone(source));
        part.leaves
            .push(Leaf { source: Arc::clone(source), select: part.selecting(Operand::stored) });
        Ok(part)
    }

    /// The same rows, read from a subquery.
    pub fn nest(&self, mut part: Part, how: Derivation) -> Part {
        let (mut inner, alias) = (part.selecting(Operand::stored), self.alias());
        part.lost_order |= !inner.order_by.is_empty();
        let prefix = inner.prefix.take();
        let select = Select::all(prefix, FromItem::Derived { selects: vec![inner], alias, how });
        let columns = part.columns.iter().enumerate().map(|(at, it)| it.moved(alias.column(at)));
        Part { select, columns: columns.collect(), grouping: Grouping::None, ..part }
    }

    /// A form to which anything can be added.
    pub fn plain(&self, part: Part) -> Part {
        if part.is_plain() { part } else { self.nest(part, Derivation::Plain) }
    }

    /// A form to which a select list, a condition or an order can be added.
    pub fn open(&self, part: Part) -> Part {
        match part.grouping == Grouping::Other || part.select.is_sliced() {
            true => self.nest(part, Derivation::Plain),
            false => part,
        }
    }

    /// Translates expressions over a part's columns, and those of another beside it.
    pub fn translate<T>(
        &self,
        part: &mut Part,
        schema: &DFSchema,
        beside: Option<(&DFSchema, &[Operand])>,
        work: impl FnOnce(&Translator) -> Option<T>,
    ) -> Pushed<T> {
        let column = |wanted: &PlanColumn| {
            let mut inputs = [(schema, &part.columns[..])].into_iter().chain(beside);
            inputs.find_map(|(schema, all)| all.get(schema.maybe_index_of_column(wanted)?).cloned())
        };
        let translator = Translator::new(&part.source, &column, Some(self));
        let result = work(&translator).ok_or_else(|| translator.obstacle())?;
        let (leaves, risk, work) =
            (translator.leaves.take(), translator.risk.get(), translator.work.get());
        if part.grouping == Grouping::None && !part.held {
            part.work += work;
        }
        part.absorb(leaves, risk).map(|()| result)
    }

    fn projection(&self, projection: &df::Projection) -> Pushed<Part> {
        let mut part = self.part(&projection.input)?;
        if part.grouping == Grouping::Other {
            part = self.nest(part, Derivation::Plain);
        }
        part.columns =
            self.translate(&mut part, projection.input.schema(), None, |translator| {
                projection.expr.iter().map(|expr| translator.any(expr)).collect()
            })?;
        Ok(part)
    }

    fn filter(&self, filter: &df::Filter) -> Pushed<Part> {
        let part = match Ranking::of(filter) {
            Some(first) => self.ranked(&first, filter.input.schema())?,
            None => self.part(&filter.input)?,
        };
        part.allowed("pushDownPredicate", |options| options.push_filters)?;
        require(part.risk < Risk::Failure || part.grouping != Grouping::None, SKIPS_FAILURES)?;
        let mut part = self.open(part);
        let conditions = self.translate(&mut part, filter.input.schema(), None, |translator| {
            let terms = split_conjunction(&filter.predicate).into_iter();
            let terms = terms.map(|term| Some(translator.operand(term)?.sql));
            let terms = terms.collect::<Option<Vec<_>>>()?;
            if translator.risk.get() < Risk::Failure {
                return Some(terms);
            }
            // PostgreSQL would test the cheapest first, and Spark goes from left to right.
            let chain = |passed, next| Sql::choice(passed, next, Literal::Bool(false));
            Some(terms.into_iter().reduce(chain).into_iter().collect_vec())
        })?;
        match part.grouping {
            Grouping::None => part.select.filters.extend(conditions),
            _ => part.select.having.extend(conditions),
        }
        Ok(part)
    }

    /// A subquery of one column and at most one row, in an expression.
    pub fn scalar(&self, plan: &LogicalPlan, outer: &Translator) -> Option<Operand> {
        let part = self.part(plan).ok().filter(|part| part.risk < Risk::Failure)?;
        part.allowed("pushDownJoin", |options| options.push_join).ok()?;
        let [column] = &part.columns[..] else { return None };
        let sql = Sql::Scalar(Box::new(part.selecting(Operand::stored)));
        let operand = Operand { not_null: false, ..column.moved(sql) };
        outer.risks(part.risk);
        outer.leaves.borrow_mut().extend(part.leaves);
        Some(operand)
    }
}

pub const SKIPS_FAILURES: &str = "PostgreSQL could skip a row on which Spark raises an error";
