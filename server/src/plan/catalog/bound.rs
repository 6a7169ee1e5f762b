//! A SQL statement with rows of parameters, as Flight SQL binds them.

use std::rc::Rc;

use arrow::array::{ArrayRef, RecordBatch};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::ExprType;
use sparkgres_proto::relation::RelType;
use sparkgres_proto::set_operation::SetOpType;

use crate::access::Options;
use crate::error::{Error, Result};
use crate::plan::Job;
use crate::plan::expression::{Names, literal};
use crate::plan::frame::Frame;
use crate::plan::resolver::Resolver;
use crate::spark::import;
use crate::spark::switch::Switches;
use crate::spark::types::Field;
use crate::spark::value::Value;
use crate::sql::{Statement, count_markers, parse_statement};

/// How many rows of parameters a statement takes when each needs a plan of its own, and how much
/// text those plans may repeat.
const MOST_PLANS: usize = 1000;
const MOST_TEXT_BYTES: usize = 128 << 20;

/// What running a statement changes.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Nothing,
    Session,
    Table,
}

/// Each column of parameters stands for the `?` at its position, and for the `:name` of its name.
pub struct Bound {
    text: String,
    fields: Vec<Field>,
    columns: Vec<ArrayRef>,
    rows: usize,
}

impl Bound {
    pub fn plain(text: String) -> Self {
        Self { text, fields: Vec::new(), columns: Vec::new(), rows: 1 }
    }

    pub fn new(text: String, parameters: &RecordBatch) -> Result<Self> {
        let (markers, given) = (count_markers(&text), parameters.num_columns());
        if markers > 0 && markers != given {
            let message = format!("The statement has {markers} parameters, but {given} are bound.");
            return Err(Error::invalid(message));
        }
        let fields: Vec<_> =
            parameters.schema().fields().iter().map(|field| import::field(field)).try_collect()?;
        let columns = parameters.columns().iter().zip(&fields);
        let columns =
            columns.map(|(array, field)| import::array(array, &field.ty)).try_collect()?;
        Ok(Self { text, fields, columns, rows: parameters.num_rows() })
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn effect(&self, switches: Switches) -> Result<Effect> {
        Ok(match parse_statement(&self.message(0)?, switches)? {
            Statement::Query(_)
            | Statement::Describe(_)
            | Statement::Explain { .. }
            | Statement::Set { value: None, .. }
            | Statement::ShowTables { .. }
            | Statement::ShowCatalogs { .. }
            | Statement::ShowDatabases { .. }
            | Statement::ShowColumns(_)
            | Statement::ShowFunctions { .. } => Effect::Nothing,
            Statement::Insert { .. } => Effect::Table,
            _ => Effect::Session,
        })
    }

    /// The results for all rows of parameters.
    pub fn relation(&self) -> Result<pb::Relation> {
        let relation = |kind| pb::Relation { common: None, rel_type: Some(kind) };
        let union = |left, right| {
            relation(RelType::SetOp(Box::new(pb::SetOperation {
                left_input: Some(Box::new(left)),
                right_input: Some(Box::new(right)),
                set_op_type: SetOpType::Union.into(),
                is_all: Some(true),
                ..Default::default()
            })))
        };
        let each = self.messages()?.into_iter().map(|message| relation(RelType::Sql(message)));
        each.tree_reduce(union).ok_or_else(no_row)
    }

    fn messages(&self) -> Result<Vec<pb::Sql>> {
        let most = (MOST_TEXT_BYTES / self.text.len().max(1)).clamp(1, MOST_PLANS);
        if self.rows > most {
            return Err(Error::invalid(format!(
                "This statement takes at most {most} rows of parameters. INSERT ... VALUES (?, ?) \
                 takes more."
            )));
        }
        (0..self.rows).map(|row| self.message(row)).collect()
    }

    fn message(&self, row: usize) -> Result<pb::Sql> {
        if row >= self.rows {
            return Err(no_row());
        }
        let values = Value::read_row(&self.columns, row)?;
        let literals = values.iter().zip(&self.fields).map(|(v, f)| literal::to_proto(v, &f.ty));
        let pos_arguments: Vec<_> = literals
            .map_ok(|value| pb::Expression { expr_type: Some(ExprType::Literal(value)) })
            .try_collect()?;
        let named_arguments = self.names().zip(pos_arguments.clone()).collect();
        let query = self.text.clone();
        Ok(pb::Sql { query, named_arguments, pos_arguments, ..Default::default() })
    }

    fn names(&self) -> impl Iterator<Item = String> {
        self.fields.iter().map(|field| field.name.clone())
    }
}

fn no_row() -> Error {
    Error::invalid("The parameters that are bound have no row.")
}

impl Job {
    /// The columns of a relation, which is not run.
    pub async fn describe(&self, relation: pb::Relation) -> Result<Vec<Field>> {
        self.resolve(false, move |resolver| Ok(resolver.relation(&relation)?.fields())).await
    }

    /// Runs a statement that has an effect, and returns the relation that holds its result. An
    /// INSERT is one write, however many rows of parameters it has.
    pub async fn carry_out(&self, bound: Bound) -> Result<pb::Relation> {
        self.resolve(true, move |resolver| {
            if bound.rows == 1 {
                let input = Some(bound.relation()?);
                return resolver.sql_command(&pb::SqlCommand { input, ..Default::default() });
            }
            resolver.insert_each(&bound)?;
            super::statement::local_relation(&[], &[])
        })
        .await
    }
}

impl Resolver<'_> {
    fn insert_each(&self, bound: &Bound) -> Result<()> {
        let Statement::Insert { table, columns, query, overwrite: false } =
            self.parse(&bound.message(0)?)?
        else {
            let feature = "several rows of parameters, except for a query or INSERT INTO";
            return Err(Error::unsupported(feature));
        };
        // A parameter in IDENTIFIER() is read with the text, and so may differ from row to row.
        let has_fixed_names = self.parse(&Bound::plain(bound.text.clone()).message(0)?).is_ok();
        let frame = match &query.rel_type {
            Some(RelType::InlineTable(values)) if values.rows.len() == 1 && has_fixed_names => {
                self.values_for_each(&values.rows[0], bound)?
            }
            _ => self.query_for_each(&table, bound)?,
        };
        self.insert(&table, &columns, frame, false, &Options::new())
    }

    /// Computes one row of VALUES with the parameters as columns.
    fn values_for_each(&self, row: &pb::inline_table::Row, bound: &Bound) -> Result<Frame> {
        let batch = (bound.columns.clone(), bound.rows);
        let (frame, unit) =
            (self.in_memory(bound.fields.clone(), vec![vec![batch]])?, Frame::unit());
        let values = frame.columns.iter().map(|column| column.typed()).collect_vec();
        let mut environment = self.environment.borrow().clone();
        environment.named = Rc::new(bound.names().zip(values.clone()).collect());
        environment.positional = Rc::new(values);
        let items: Vec<_> = self.within(environment, || {
            let cells = row.cells.iter().map(|cell| self.expression(cell, Names::of(&unit)));
            cells.map_ok(Into::into).try_collect()
        })?;
        self.select(frame, items)
    }

    fn query_for_each(&self, target: &[String], bound: &Bound) -> Result<Frame> {
        let frame = |message: &pb::Sql| match self.parse(message)? {
            Statement::Insert { table, query, .. } if table == target => {
                self.within(self.with_parameters(message)?, || self.relation(&query))
            }
            _ => Err(Error::invalid("The rows of parameters name different tables.")),
        };
        let messages = bound.messages()?;
        let all = messages.iter().map(frame).tree_reduce(|a, b| self.union(a?, b?));
        all.ok_or_else(no_row)?
    }
}
