//! The options of a read, parsed once. Nothing past this module looks at a string map.

mod address;
mod login;
mod named;
mod passfile;
mod password;
mod password_source;
mod reach;
mod request;
mod service;
mod session_zone;
mod tls;
mod unsupported;
mod url;

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

pub use self::address::{Address, Host, Role, Target};
pub use self::login::{Keytab, Login};
pub use self::named::{Named, Trust, invalid};
pub use self::reach::reach;
pub use self::request::{Format, ReadRequest};
pub use self::tls::{Identity, Roots, SslMode, Tls};
use self::url::Url;
use super::sql::{FromItem, Ident, RawSql, Select, native_sql};
use crate::error::{Error, Result};
use crate::spark::settings::Settings;
use crate::spark::types::{Field, Type};

const DEFAULT_BATCH_SIZE: usize = 8192;
const POSTGRES_OPTIONS: [&str; 7] = [
    "database",
    "password",
    "table",
    "tableSchema",
    "batchSize",
    "numPartitions",
    "partitionColumn",
];
/// Options of `format("jdbc")` that choose the rows, which `format("postgres")` must not ignore.
const JDBC_ONLY: [&str; 6] =
    ["url", "dbtable", "query", "prepareQuery", "lowerBound", "upperBound"];
/// The options, of reads and writes, that pgjdbc would be given as SQL.
const SQL_OPTIONS: [&str; 5] =
    ["dbtable", "query", "prepareQuery", "sessionInitStatement", "createTableOptions"];

/// The partitions that the user asked for.
#[derive(Debug, PartialEq)]
pub enum Partitioning {
    Automatic,
    Ranges { column: String, lower: String, upper: String, count: usize },
    Modulo { column: String, count: usize },
    Predicates(Vec<RawSql>),
}

#[derive(Debug, PartialEq)]
pub struct ReadOptions {
    pub login: Arc<Login>,
    /// Every row and column of the source.
    pub source: Select,
    pub partitioning: Partitioning,
    pub max_connections: Option<usize>,
    pub max_batch_rows: Option<usize>,
    pub query_timeout: Option<Duration>,
    pub custom_schema: Vec<Field>,
    pub prefer_ntz: bool,
    pub push_filters: bool,
    pub push_limit: bool,
    pub push_offset: bool,
    pub push_aggregate: bool,
    pub push_join: bool,
    pub push_sample: bool,
}

impl ReadOptions {
    /// For statements that are settled already, so that nothing is left to push or divide.
    pub fn for_worker(login: Arc<Login>, source: Select) -> Self {
        Self {
            login,
            source,
            partitioning: Partitioning::Automatic,
            max_connections: None,
            max_batch_rows: None,
            query_timeout: None,
            custom_schema: Vec::new(),
            prefer_ntz: false,
            push_filters: false,
            push_limit: false,
            push_offset: false,
            push_aggregate: false,
            push_join: false,
            push_sample: false,
        }
    }

    pub fn parse(request: &ReadRequest, settings: &Settings) -> Result<Self> {
        let mut options = Named::new(&request.options);
        let login = login(request.format, &mut options)?;
        let (from, partitioning, max_batch_rows) = match request.format {
            Format::Jdbc => (
                jdbc_source(&options)?,
                jdbc_partitioning(&options, &request.predicates)?,
                options.at_least("fetchsize", 0)?.filter(|rows| *rows > 0),
            ),
            Format::Postgres => (
                FromItem::Table(
                    Ident::new(options.text("tableSchema").unwrap_or("public")),
                    Ident::new(options.required("table")?),
                ),
                postgres_partitioning(&options)?,
                options.at_least("batchSize", 1)?.or(Some(DEFAULT_BATCH_SIZE)),
            ),
        };
        Ok(Self {
            login,
            source: Select::all(options.sql("prepareQuery"), from),
            partitioning,
            max_connections: options.at_least("numPartitions", 0)?.map(|count| count.max(1)),
            max_batch_rows,
            query_timeout: options.seconds("queryTimeout", 0)?,
            custom_schema: options.text("customSchema").map_or(Ok(Vec::new()), custom_schema)?,
            prefer_ntz: options.flag("preferTimestampNTZ")?.unwrap_or(settings.prefer_ntz),
            push_filters: options.flag("pushDownPredicate")?.unwrap_or(true),
            push_limit: options.flag("pushDownLimit")?.unwrap_or(true),
            push_offset: options.flag("pushDownOffset")?.unwrap_or(true),
            push_aggregate: options.flag("pushDownAggregate")?.unwrap_or(true),
            push_join: options.flag("pushDownJoin")?.unwrap_or(true),
            push_sample: options.flag("pushDownTableSample")?.unwrap_or(false),
        })
    }
}

/// Also rewrites the options that are SQL, as pgjdbc does.
pub fn login(format: Format, options: &mut Named) -> Result<Arc<Login>> {
    let address = match format {
        Format::Jdbc => jdbc_address(options)?,
        Format::Postgres => postgres_address(options)?,
    };
    for name in SQL_OPTIONS {
        if let Some(text) = options.get(name) {
            options.set(name, sql_option(name, text)?);
        }
    }
    Login::parse(address, options).map(Arc::new)
}

fn sql_option(name: &str, text: &str) -> Result<String> {
    let blame = |cause: &str| format!("The option `{name}` is not valid. {cause}");
    native_sql(text).map_err(|error| error.map_message(blame))
}

/// Also lays the URL's parameters over the options, as pgjdbc does.
fn jdbc_address(options: &mut Named) -> Result<Address> {
    let mut url = match options.text("url") {
        None if options.text("service").is_some() => Url::parse("postgresql://")?,
        _ => Url::parse(options.required("url")?)?,
    };
    options.choice("driver", &[("org.postgresql.Driver", ())])?;
    if options.text("hint").is_some() {
        let message = "The option `hint` has no meaning for PostgreSQL.";
        return Err(Error::analysis("HINT_UNSUPPORTED_FOR_JDBC_DIALECT", message));
    }
    for (name, value) in std::mem::take(&mut url.parameters) {
        options.set(&name, value);
    }
    options.is_jdbc = url.is_jdbc;
    url.fall_back_on(service::apply(options)?)?;
    let database = options.text("dbname").map_or_else(|| login::user(options), Ok)?;
    Address::new(url.hosts, database, options)
}

fn jdbc_source(options: &Named) -> Result<FromItem> {
    let sql = |name| options.sql(name).ok_or_else(|| named::missing(name));
    match (options.get("dbtable"), options.get("query")) {
        (Some(_), None) => {
            let text = sql("dbtable")?;
            Ok(text.with_clauses_as_query().map_or(FromItem::Raw(text), FromItem::Query))
        }
        (None, Some(_)) => sql("query").map(FromItem::Query),
        (Some(_), Some(_)) => {
            Err(Error::invalid("Give the option `dbtable` or `query`, not both."))
        }
        (None, None) => Err(Error::invalid("The option `dbtable` or `query` is required.")),
    }
}

fn jdbc_partitioning(options: &Named, predicates: &[String]) -> Result<Partitioning> {
    if !predicates.is_empty() {
        let empty = || Error::invalid("One of the `predicates` is empty.");
        let parse = |text: &String| RawSql::new(&sql_option("predicates", text)?).ok_or_else(empty);
        return predicates.iter().map(parse).try_collect().map(Partitioning::Predicates);
    }
    let given = ["partitionColumn", "lowerBound", "upperBound"].map(|name| options.get(name));
    match (given.map(|value| value.map(String::from)), options.at_least("numPartitions", 0)?) {
        ([None, None, None], _) => Ok(Partitioning::Automatic),
        ([Some(_), ..], _) if options.get("query").is_some() => Err(Error::invalid(
            "The options `query` and `partitionColumn` do not go together. Give the query as \
             `dbtable`, in parentheses and with an alias.",
        )),
        ([Some(column), Some(lower), Some(upper)], Some(count)) => {
            Ok(Partitioning::Ranges { column, lower, upper, count })
        }
        _ => Err(Error::invalid(
            "Give all or none of the options `partitionColumn`, `lowerBound`, `upperBound` and \
             `numPartitions`.",
        )),
    }
}

fn postgres_address(options: &mut Named) -> Result<Address> {
    // A named database comes with the operator's URL.
    let is_named = options.get("connection").is_some();
    let is_foreign = |name: &&&str| options.get(name).is_some() && !(is_named && **name == "url");
    if let Some(name) = JDBC_ONLY.iter().find(is_foreign) {
        let message = format!("The option `{name}` belongs to format(\"jdbc\").");
        return Err(Error::invalid(message));
    }
    if is_named {
        return jdbc_address(options);
    }
    for (given, known) in options.names().cartesian_product(POSTGRES_OPTIONS) {
        if strsim::damerau_levenshtein(given, &known.to_lowercase()) == 1 {
            return Err(Error::invalid(format!(
                "Unknown option `{given}`. Did you mean `{known}`?"
            )));
        }
    }
    if options.text("service").is_some() {
        let service::Place { host, port } = service::apply(options)?;
        let database = options.get("dbname").map(String::from);
        for (name, value) in [("host", host), ("port", port), ("database", database)] {
            value.into_iter().for_each(|value| options.set_default(name, value));
        }
    }
    let database = options.required("database")?;
    login::user(options)?;
    let has_passfile = || options.trust != Trust::Guest && passfile::path(options).exists();
    if options.get("password").or(options.get("keytab")).is_none() && !has_passfile() {
        return Err(named::missing("password"));
    }
    let port = options.parsed("port", "a number from 1 to 65535", |text| {
        text.parse().ok().filter(|port| *port > 0)
    })?;
    let name = options.get("host").unwrap_or_default();
    Address::new(vec![Host::new(name, port.unwrap_or(address::DEFAULT_PORT))], database, options)
}

fn postgres_partitioning(options: &Named) -> Result<Partitioning> {
    match (options.text("partitionColumn"), options.at_least("numPartitions", 1)?) {
        (Some(column), count) => {
            Ok(Partitioning::Modulo { column: column.to_owned(), count: count.unwrap_or(1) })
        }
        (None, Some(2..)) => Err(Error::invalid(
            "The option `partitionColumn` is required when `numPartitions` is above 1.",
        )),
        (None, _) => Ok(Partitioning::Automatic),
    }
}

fn custom_schema(text: &str) -> Result<Vec<Field>> {
    match Type::from_proto(&crate::sql::parse_schema(text)?)? {
        Type::Struct(fields) => Ok(fields.to_vec()),
        _ => Err(invalid("customSchema", text, "names with types, such as `id BIGINT`")),
    }
}
