//! The state of resolving one request.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::catalog::{Environment, TableName, ViewMap};
use super::frame::{Column, Frame};
use super::relation::Continuation;
use super::{Job, Session};
use crate::budget;
use crate::error::{Error, Result};
use crate::functions;
use crate::meter;
use crate::spark::cast::{Mode, cast};
use crate::spark::settings::Settings;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};

/// From this many input rows, a plan is spread over the cores.
const PARALLEL_ROWS: usize = 100_000;
const TINY_ROWS: usize = 100;
/// The most of a column's name that its id holds, and that a plan shows.
const NAME_IN_ID: usize = 32;
const NAME_IN_PLAN: usize = 200;

pub struct Resolver<'a> {
    pub job: &'a Job,
    pub session: &'a Session,
    pub settings: &'a Settings,
    /// The inputs of the queries that enclose a subquery, innermost last.
    pub outer: RefCell<Vec<Frame>>,
    /// The aggregates that subqueries take of those queries' columns.
    pub outer_aggregates: RefCell<Vec<(Column, Expr)>>,
    /// False when only the schema or the plan is wanted, so that nothing is computed for its rows.
    pub runs: bool,
    pub environment: RefCell<Environment>,
    /// The relations that subqueries refer to, by plan id.
    pub references: RefCell<HashMap<i64, Rc<sparkgres_proto::Relation>>>,
    pub views_used: RefCell<ViewMap>,
    pub tables_used: RefCell<Vec<TableName>>,
    /// How many of the next cached relations are computed again.
    pub caches_to_skip: Cell<usize>,
    /// The plan ids of the `observe` calls that are being computed.
    pub observed: RefCell<HashSet<i64>>,
    /// The size that each computed column has once the columns that it uses are inlined.
    pub inlined_sizes: RefCell<HashMap<Arc<str>, usize>>,
    pub seeds: RefCell<StdRng>,
    /// The operands that SQL text has bound, innermost last.
    pub operands: RefCell<Vec<Typed>>,
    /// The set operation that was resolved last.
    pub last_set: RefCell<Option<Continuation>>,
    /// By id, the names of columns that are too long for it.
    pub long_names: RefCell<HashMap<Arc<str>, String>>,
    columns_made: Cell<u64>,
    input_rows: Cell<usize>,
}

impl<'a> Resolver<'a> {
    pub fn new(job: &'a Job, runs: bool) -> Self {
        Self {
            job,
            session: &job.session,
            settings: job.settings(),
            outer: RefCell::default(),
            outer_aggregates: RefCell::default(),
            runs,
            environment: RefCell::default(),
            references: RefCell::default(),
            views_used: RefCell::default(),
            tables_used: RefCell::default(),
            caches_to_skip: Cell::default(),
            observed: RefCell::default(),
            inlined_sizes: RefCell::default(),
            seeds: StdRng::seed_from_u64(rand::random()).into(),
            operands: RefCell::default(),
            last_set: RefCell::default(),
            long_names: RefCell::default(),
            columns_made: Cell::new(0),
            input_rows: Cell::new(0),
        }
    }

    pub fn state(&self) -> &SessionState {
        let engine = &self.session.engine;
        if self.input_rows.get() < PARALLEL_ROWS { &engine.serial } else { &engine.parallel }
    }

    /// Whether all that has been read so far could have been typed by hand.
    pub fn has_tiny_input(&self) -> bool {
        self.input_rows.get() <= TINY_ROWS
    }

    /// Counts rows that the request reads.
    pub fn expect_rows(&self, rows: usize) {
        self.input_rows.set(self.input_rows.get().saturating_add(rows));
    }

    pub fn expect_large_input(&self) {
        self.expect_rows(PARALLEL_ROWS);
    }

    /// A column that is distinct from every other in this request.
    pub fn column(&self, field: Field) -> Column {
        let start = |length| field.name.chars().take(length).collect::<String>();
        let hint = start(NAME_IN_ID);
        let id: Arc<str> = format!("{hint}#{}", self.next_column()).into();
        if hint.len() < field.name.len() {
            self.long_names.borrow_mut().insert(id.clone(), start(NAME_IN_PLAN));
        }
        Column { id, field, qualifier: Arc::new([]) }
    }

    /// A column for an intermediate value, which no name can refer to.
    pub fn scratch(&self, purpose: &str) -> Column {
        let id = format!("#{purpose}-{}", self.next_column()).into();
        Column { id, field: Field::new(purpose, Type::Null, true), qualifier: Arc::new([]) }
    }

    fn next_column(&self) -> u64 {
        self.columns_made.replace(self.columns_made.get() + 1)
    }

    /// A new column that can hold this value.
    pub fn column_for(&self, value: &Typed) -> Column {
        self.column(Field::new(&value.name, value.ty.clone(), value.nullable))
    }

    pub fn invoke(&self, function: &str, args: impl Into<Vec<Typed>>) -> Result<Typed> {
        functions::invoke(function, args.into(), self.settings)
    }

    pub fn cast(&self, value: Typed, ty: &Type) -> Result<Typed> {
        cast(value, ty, Mode::of(self.settings), self.settings)
    }

    /// Waits for I/O, unless the request is cancelled first.
    pub fn wait<T, E: Into<Error>>(&self, future: impl Future<Output = Result<T, E>>) -> Result<T> {
        budget::excusing(|| meter::blocking(future, |future| self.keep_planning(future)))
    }

    /// The same, for a future whose work is planning, and so counts against the budget.
    pub fn keep_planning<T, E: Into<Error>>(
        &self,
        future: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        let future = self.job.cancel.run_until_cancelled(Box::pin(future));
        match tokio::runtime::Handle::current().block_on(crate::threads::sliced(future)) {
            Some(outcome) => outcome.map_err(Into::into),
            None => Err(budget::cancelled()),
        }
    }
}

/// A part of a message that the protocol requires.
pub fn required<'a, T>(part: Option<&'a T>, what: &str) -> Result<&'a T> {
    part.ok_or_else(|| {
        Error::invalid(format!("The plan has {what} that is empty or unknown to this server."))
    })
}
