//! PostgreSQL as a source.
//!
//! [`open`] parses the `options`, asks the `catalog` for the columns and returns a table for
//! DataFusion. `pushdown` renders its filters, and then whole parts of a plan, into `sql`. A `scan`
//! borrows connections from the query's [`Scope`], and decodes its rows with the `codec`.

mod catalog;
mod codec;
mod connection;
mod gauge;
mod listing;
mod options;
mod pool;
mod pushdown;
mod scan;
mod scope;
mod spool;
mod sql;
pub mod wall_clock;
pub mod write;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use itertools::Itertools;

pub use self::connection::{Verifier, permit_only};
pub use self::listing::{Listed, Listing, qualified_name};
pub use self::options::{Format, Host, ReadRequest, Trust, reach};
pub use self::pool::Databases;
pub use self::pushdown::{Estimate, Model, Table, push_down, reads_twice, sampled};
pub use self::scan::{RemoteScan, ScanExec, Summary, Unpushed, relay, reserve_for_workers};
pub use self::scope::{
    LOCK_NOT_AVAILABLE, SERIALIZATION_FAILURE, Scope, WorkerAccess, WorkerSlots,
};
use crate::error::{Error, Result};
use crate::spark::settings::Settings;
use crate::spark::types::{Field, Type};

pub struct Source {
    pub fields: Vec<Field>,
    /// Its schema is the Arrow form of `fields`.
    pub provider: Arc<dyn TableProvider>,
    /// Whether each column needs [`wall_clock::instants`].
    pub shifted: Vec<bool>,
}

/// Checks the options and reads the source's columns from PostgreSQL.
pub async fn open(scope: &Arc<Scope>, request: ReadRequest) -> Result<Source> {
    let options = options::ReadOptions::parse(&request, scope.settings())?;
    let relation = scope.unless_cancelled(catalog::describe(scope, &options)).await?;
    let field = |column: &Arc<catalog::Column>| Field {
        metadata: (request.format == Format::Jdbc).then(|| column.metadata(options.prefer_ntz)),
        ..Field::new(&column.name, column.ty.clone(), true)
    };
    let fields = relation.columns.iter().map(field).collect_vec();
    if let Some(Type::Struct(given)) = &request.schema {
        check_schema(given, &fields, scope.settings())?;
    }
    let is_shifted = |column: &Arc<catalog::Column>| {
        wall_clock::needs_shift()
            && matches!(column.pg.kind, catalog::Kind::Timestamp | catalog::Kind::Time)
            && column.ty.contains(&|ty| *ty == Type::Timestamp)
    };
    let shifted = relation.columns.iter().map(is_shifted).collect();
    let table = pushdown::Table::new(Arc::clone(scope), options, relation)?;
    Ok(Source { fields, provider: Arc::new(table), shifted })
}

/// As in Spark, `.schema()` may only repeat what the database says.
fn check_schema(given: &[Field], actual: &[Field], settings: &Settings) -> Result<()> {
    let same = |(a, b): (&Field, &Field)| {
        settings.same_name(&a.name, &b.name) && a.ty.as_nullable() == b.ty
    };
    if given.len() == actual.len() && given.iter().zip(actual).all(same) {
        return Ok(());
    }
    let ddl =
        |fields: &[Field]| fields.iter().map(|f| format!("{} {}", f.name, f.ty.sql())).join(", ");
    let message = format!(
        "The schema given ({}) is not the one in PostgreSQL ({}). Leave out .schema(), and change \
         a column's type with the option `customSchema`.",
        ddl(given),
        ddl(actual)
    );
    Err(Error::analysis("USER_SPECIFIED_AND_ACTUAL_SCHEMA_MISMATCH", message))
}
