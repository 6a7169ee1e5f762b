//! The options of a write, parsed once.

use std::sync::Arc;
use std::time::Duration;

use sparkgres_proto as pb;

use super::{SaveMode, WriteRequest};
use crate::error::{Error, Result};
use crate::postgres::Format;
use crate::postgres::options::{Login, Named, invalid, login};
use crate::postgres::sql::{Ident, RawSql};

pub const READ_COMMITTED: &str = "READ COMMITTED";
/// A write is a transaction even under `NONE`, and PostgreSQL has no level below READ COMMITTED.
const ISOLATION_LEVELS: [(&str, &str); 5] = [
    ("NONE", READ_COMMITTED),
    ("READ_UNCOMMITTED", READ_COMMITTED),
    ("READ_COMMITTED", READ_COMMITTED),
    ("REPEATABLE_READ", "REPEATABLE READ"),
    ("SERIALIZABLE", "SERIALIZABLE"),
];

pub struct WriteOptions {
    pub login: Arc<Login>,
    /// Whether `numPartitions` allows none beside the one that writes.
    pub one_connection: bool,
    /// A name in SQL, perhaps qualified.
    pub table: String,
    pub truncate: bool,
    pub cascade: bool,
    pub table_options: Option<RawSql>,
    /// As parsed, because only this form tells `VARCHAR(n)` from `STRING`.
    pub column_types: Vec<(String, pb::DataType)>,
    pub comment: Option<String>,
    pub isolation: &'static str,
    pub max_chunk_rows: usize,
    pub query_timeout: Option<Duration>,
    /// The key of an upsert. An empty one stands for the primary key.
    pub upsert: Option<Vec<String>>,
    /// Whether PostgreSQL may run the query and write its rows itself.
    pub pushes_down: bool,
}

impl WriteOptions {
    pub fn parse(request: &WriteRequest) -> Result<Self> {
        let mut options = Named::new(&request.options);
        let login = login(request.format, &mut options)?;
        Ok(Self {
            login,
            one_connection: options.at_least("numPartitions", 0)? == Some(1),
            table: table(request.format, &options)?,
            truncate: options.flag("truncate")?.unwrap_or(false),
            cascade: options.flag("cascadeTruncate")?.unwrap_or(false),
            table_options: options.sql("createTableOptions"),
            column_types: column_types(&options)?,
            comment: options.text("tableComment").map(String::from),
            isolation: options
                .choice("isolationLevel", &ISOLATION_LEVELS)?
                .unwrap_or(READ_COMMITTED),
            max_chunk_rows: options.at_least("batchsize", 1)?.unwrap_or(usize::MAX),
            query_timeout: options.seconds("queryTimeout", 0)?,
            upsert: upsert(&options, request.mode)?,
            pushes_down: !options
                .get("pushDownPredicate")
                .is_some_and(|given| given.eq_ignore_ascii_case("false")),
        })
    }
}

fn table(format: Format, options: &Named) -> Result<String> {
    if format == Format::Postgres {
        let schema = Ident::new(options.text("tableSchema").unwrap_or("public"));
        return Ok(format!("{schema}.{}", Ident::new(options.required("table")?)));
    }
    if options.get("query").is_some() {
        return Err(Error::invalid("A write takes the option `dbtable`, and not `query`."));
    }
    let given = options.required("dbtable")?;
    let name = RawSql::new(given).filter(RawSql::is_table_name);
    name.map(|name| name.to_string()).ok_or_else(|| invalid("dbtable", given, "a table's name"))
}

fn column_types(options: &Named) -> Result<Vec<(String, pb::DataType)>> {
    const NAME: &str = "createTableColumnTypes";
    let Some(text) = options.text(NAME) else { return Ok(Vec::new()) };
    let Some(pb::data_type::Kind::Struct(columns)) = crate::sql::parse_schema(text)?.kind else {
        return Err(invalid(NAME, text, "names with types, such as `name VARCHAR(64)`"));
    };
    let columns = columns.fields.into_iter();
    Ok(columns.map(|column| (column.name, column.data_type.unwrap_or_default())).collect())
}

fn upsert(options: &Named, mode: SaveMode) -> Result<Option<Vec<String>>> {
    const KEY: &str = "upsertKeyColumns";
    match (options.flag("upsert")?, options.text(KEY)) {
        (Some(false), _) | (None, None) => Ok(None),
        (None, Some(_)) => Err(Error::invalid(format!("The option `{KEY}` needs `upsert=true`."))),
        (Some(true), _) if mode == SaveMode::Overwrite => Err(Error::invalid(
            "The option `upsert` keeps a table's rows, and mode(\"overwrite\") discards them. \
             Write with mode(\"append\").",
        )),
        (Some(true), None) => Ok(Some(Vec::new())),
        (Some(true), Some(text)) => {
            let names: Vec<_> = text.split(',').map(|name| unquoted(name.trim())).collect();
            match names.iter().any(String::is_empty) {
                true => Err(invalid(KEY, text, "names of columns, with commas between them")),
                false => Ok(Some(names)),
            }
        }
    }
}

fn unquoted(name: &str) -> String {
    let inside = |quote| name.strip_prefix(quote)?.strip_suffix(quote);
    inside('`').or_else(|| inside('"')).unwrap_or(name).to_owned()
}
