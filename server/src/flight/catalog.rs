//! What the server is, and its catalogs, schemas and tables.

use arrow::array::{RecordBatch, StringArray};
use arrow::compute::kernels::comparison::like;
use arrow::datatypes::{Schema, SchemaRef};
use arrow_flight::error::FlightError;
use arrow_flight::sql::metadata::{SqlInfoData, SqlInfoDataBuilder};
use arrow_flight::sql::{
    Command, CommandGetDbSchemas, CommandGetTables, SqlInfo, SqlNullOrdering,
    SqlSupportedCaseSensitivity, SqlSupportedTransaction,
};

use super::rows;
use crate::error::{Error, Result};
use crate::plan::{Job, Named};

const TABLE: &str = "TABLE";
const VIEW: &str = "VIEW";
/// Their hundreds of tables are listed only to a client that names the schema.
const SYSTEM_SCHEMAS: [&str; 2] = ["information_schema", "pg_catalog"];

pub fn unsupported(command: &Command) -> Error {
    let name = command.type_url().rsplit('.').next().unwrap_or_default();
    Error::unsupported(format_args!("the Flight SQL command {name} in this call"))
}

pub fn schema(command: &Command) -> Result<SchemaRef> {
    Ok(match command.clone() {
        Command::CommandGetSqlInfo(_) => SqlInfoDataBuilder::schema().clone().into(),
        Command::CommandGetCatalogs(command) => command.into_builder().schema(),
        Command::CommandGetDbSchemas(command) => command.into_builder().schema(),
        Command::CommandGetTables(command) => command.into_builder().schema(),
        Command::CommandGetTableTypes(command) => command.into_builder().schema(),
        other => return Err(unsupported(&other)),
    })
}

pub async fn list(job: Job, command: Command) -> Result<RecordBatch> {
    let batch = match command {
        Command::CommandGetSqlInfo(command) => command.into_builder(&server()?).build(),
        Command::CommandGetCatalogs(command) => {
            let mut builder = command.into_builder();
            job.catalogs().into_iter().for_each(|name| builder.append(name));
            builder.build()
        }
        Command::CommandGetDbSchemas(command) => {
            let CommandGetDbSchemas { catalog, db_schema_filter_pattern } = &command;
            let found = schemas(&job, catalog, db_schema_filter_pattern).await?;
            let mut builder = command.into_builder();
            found.into_iter().for_each(|(catalog, name)| builder.append(catalog, name));
            builder.build()
        }
        Command::CommandGetTables(command) => return tables(&job, command).await,
        Command::CommandGetTableTypes(command) => {
            let mut builder = command.into_builder();
            [TABLE, VIEW].into_iter().for_each(|name| builder.append(name));
            builder.build()
        }
        other => return Err(unsupported(&other)),
    };
    batch.map_err(failure)
}

fn failure(error: FlightError) -> Error {
    Error::internal(format!("A listing cannot be built: {error}"))
}

fn matches(pattern: &Option<String>, name: &str) -> Result<bool> {
    let Some(pattern) = pattern else { return Ok(true) };
    Ok(like(&StringArray::from(vec![name]), &StringArray::new_scalar(pattern))?.value(0))
}

/// Asks nothing of a database that the client has ruled out.
async fn schemas(
    job: &Job,
    only: &Option<String>,
    pattern: &Option<String>,
) -> Result<Vec<(String, String)>> {
    let is_named = |name: &str| pattern.as_ref().is_some_and(|text| text.replace('\\', "") == name);
    let mut found = Vec::new();
    for catalog in job.catalogs() {
        if only.as_ref().is_some_and(|only| *only != catalog) {
            continue;
        }
        let names = match job.schemas(catalog.clone()).await {
            // One database that is down must not hide the others.
            Err(error) if only.is_none() && error.condition() == Some("FAILED_JDBC.CONNECTION") => {
                tracing::warn!(catalog, %error, "a listing leaves out a database");
                Vec::new()
            }
            names => names?,
        };
        for name in names {
            if matches(pattern, &name)? && (!SYSTEM_SCHEMAS.contains(&&*name) || is_named(&name)) {
                found.push((catalog.clone(), name));
            }
        }
    }
    Ok(found)
}

async fn tables(job: &Job, command: CommandGetTables) -> Result<RecordBatch> {
    let kind = |table: &Named| if table.is_view { VIEW } else { TABLE };
    let kinds = &command.table_types;
    let mut found = Vec::new();
    for (catalog, name) in schemas(job, &command.catalog, &command.db_schema_filter_pattern).await?
    {
        for table in job.tables(catalog, name).await? {
            let is_of_kind = kinds.is_empty() || kinds.iter().any(|wanted| wanted == kind(&table));
            if is_of_kind && matches(&command.table_name_filter_pattern, &table.parts[2])? {
                found.push(table);
            }
        }
    }
    let mut builder = command.into_builder();
    for table in &found {
        let schema = match builder.include_schema() {
            false => Schema::empty(),
            true => match job.columns(table.clone()).await {
                // One table that is forbidden, or was dropped just now, must not hide the others.
                Err(error) if found.len() > 1 && is_of_one_table(&error) => Schema::empty(),
                fields => rows::schema(job, &fields?),
            },
        };
        let [catalog, name, own] = &table.parts;
        builder.append(catalog, name, own, kind(table), &schema).map_err(failure)?;
    }
    builder.build().map_err(failure)
}

/// SQL's classes for access and names, and for what is not supported.
fn is_of_one_table(error: &Error) -> bool {
    error.sql_state().is_some_and(|state| state.starts_with("42") || state.starts_with("0A"))
}

fn server() -> Result<SqlInfoData> {
    let any_case = SqlSupportedCaseSensitivity::SqlCaseSensitivityCaseInsensitive as i32;
    let mut info = SqlInfoDataBuilder::new();
    info.append(SqlInfo::FlightSqlServerName, "sparkgres");
    info.append(SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
    info.append(SqlInfo::FlightSqlServerArrowVersion, arrow::ARROW_VERSION);
    info.append(SqlInfo::FlightSqlServerReadOnly, false);
    info.append(SqlInfo::FlightSqlServerSql, true);
    info.append(SqlInfo::FlightSqlServerSubstrait, false);
    info.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
    info.append(SqlInfo::FlightSqlServerCancel, false);
    info.append(SqlInfo::FlightSqlServerBulkIngestion, false);
    info.append(SqlInfo::SqlDdlCatalog, false);
    info.append(SqlInfo::SqlDdlSchema, false);
    info.append(SqlInfo::SqlDdlTable, false);
    info.append(SqlInfo::SqlIdentifierCase, any_case);
    info.append(SqlInfo::SqlIdentifierQuoteChar, "`");
    info.append(SqlInfo::SqlQuotedIdentifierCase, any_case);
    info.append(SqlInfo::SqlNullOrdering, SqlNullOrdering::SqlNullsSortedLow as i32);
    info.append(SqlInfo::SqlSearchStringEscape, "\\");
    info.append(SqlInfo::SqlSchemaTerm, "schema");
    info.append(SqlInfo::SqlCatalogTerm, "catalog");
    info.append(SqlInfo::SqlCatalogAtStart, true);
    info.append(SqlInfo::SqlTransactionsSupported, false);
    info.build().map_err(failure)
}
