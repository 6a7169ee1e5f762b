//! `spark.read`: picks the source for a format.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use sparkgres_proto as pb;
use sparkgres_proto::read::{DataSource, ReadType};

use crate::error::{Error, Result};
use crate::plan::frame::Frame;
use crate::plan::resolver::{Resolver, required};
use crate::postgres::{self, Format, ReadRequest};
use crate::spark::types::Field;

/// A format's usual name, in lower case. Spark also takes the names of its packages and classes.
pub fn short_name(name: &str) -> String {
    let name = name.to_lowercase();
    let class = name.strip_suffix(".defaultsource").unwrap_or(&name);
    let Some(path) = class.strip_prefix("org.apache.spark.sql.") else {
        return if class == "com.databricks.spark.csv" { "csv".to_owned() } else { name };
    };
    let path = path.strip_prefix("execution.datasources.").unwrap_or(path);
    let path = path.strip_prefix("v2.").unwrap_or(path);
    let is_source = |(package, class): &(&str, &str)| {
        matches!(
            class.strip_prefix(package),
            Some("fileformat" | "datasourcev2" | "relationprovider")
        )
    };
    path.split_once('.').filter(is_source).map_or(path, |(package, _)| package).to_owned()
}

/// The format that a name stands for, if it is one of PostgreSQL's.
pub fn postgres_format(name: &str) -> Option<Format> {
    match short_name(name).as_str() {
        "jdbc" => Some(Format::Jdbc),
        "postgres" => Some(Format::Postgres),
        _ => None,
    }
}

pub fn unknown_format(name: &str) -> Error {
    let message = format!(
        "Failed to find the data source: {name}. Use jdbc, postgres, parquet, json, csv or text."
    );
    Error::new(crate::error::Class::Spark, "DATA_SOURCE_NOT_FOUND", message)
}

impl Resolver<'_> {
    pub(super) fn read(&self, message: &pb::Read) -> Result<Frame> {
        if message.is_streaming {
            return Err(Error::unsupported("streaming"));
        }
        match required(message.read_type.as_ref(), "a read")? {
            ReadType::NamedTable(table) => {
                let name = crate::sql::parse_name(&table.unparsed_identifier)?;
                self.table_with_options(&name, &table.options)
            }
            ReadType::DataSource(source) => self.data_source(source),
        }
    }

    /// The format that a read or write names, or else the session's default.
    pub fn format_name(&self, stated: Option<&str>) -> String {
        let default = || self.session.config().get("spark.sql.sources.default");
        stated
            .filter(|name| !name.is_empty())
            .map(str::to_owned)
            .or_else(default)
            .unwrap_or_default()
    }

    fn data_source(&self, source: &DataSource) -> Result<Frame> {
        let name = self.format_name(source.format.as_deref());
        let schema = source.schema.as_deref().filter(|text| !text.is_empty());
        let schema = schema
            .map(|text| crate::sql::parse_json_or_ddl(text, self.settings.switches))
            .transpose()?;
        let Some(format) = postgres_format(&name) else {
            return match self.session.registry.sources.get(&name) {
                Some(own) => self.read_python(&own, source, schema),
                None => self.read_files(&name, source, schema),
            };
        };
        let options = self.session.engine.access.options(format, &source.options)?;
        let predicates = source.predicates.clone();
        let request = ReadRequest { format, options, predicates, schema };
        let table = self.wait(postgres::open(&self.job.scope, request))?;
        self.check_read(None, &table.fields)?;
        self.expect_large_input();
        let frame = self.scan("postgres", table.fields, table.provider)?;
        let outputs =
            frame.columns.iter().zip(table.shifted).map(|(column, shifted)| match shifted {
                true => (
                    self.column(column.field.clone()),
                    postgres::wall_clock::instants(column.expr()),
                ),
                false => (column.clone(), column.expr()),
            });
        let outputs = outputs.collect();
        frame.project(outputs)
    }

    /// A frame over a table whose columns are these fields, by position.
    pub fn scan(
        &self,
        name: &str,
        fields: Vec<Field>,
        provider: Arc<dyn TableProvider>,
    ) -> Result<Frame> {
        let name = datafusion::common::TableReference::bare(name);
        let plan = LogicalPlanBuilder::scan(name, provider_as_source(provider), None)?.build()?;
        let columns = fields.into_iter().map(|field| self.column(field));
        let outputs = columns.zip(plan.schema().columns().into_iter().map(Expr::Column)).collect();
        Frame::new(plan, Vec::new()).project(outputs)
    }
}
