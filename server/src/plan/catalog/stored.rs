//! Reads and writes the tables of named databases.

use sparkgres_proto as pb;
use sparkgres_proto::read::{DataSource, ReadType};
use sparkgres_proto::relation::RelType;
use sparkgres_proto::write_operation::SaveTable;
use sparkgres_proto::write_operation::save_table::TableSaveMethod;

use super::databases::{Namespace, TableName};
use crate::access::{CONNECTION, Options};
use crate::error::{Error, Result};
use crate::plan::expression::names::quote;
use crate::plan::frame::Frame;
use crate::plan::relation::postgres_format;
use crate::plan::resolver::{Resolver, required};
use crate::plan::write::save_mode;
use crate::postgres::write::{Matching, SaveMode};
use crate::postgres::{Format, qualified_name};

impl TableName {
    /// The options of `format("jdbc")` that mean this table, with those that the user added.
    fn options(&self, added: &Options) -> Result<Options> {
        let chooses_table = |key: &&String| {
            [CONNECTION, "dbtable", "query", "table", "tableschema"].contains(&&*key.to_lowercase())
        };
        if let Some(key) = added.keys().find(chooses_table) {
            let table = quote(self.parts());
            return Err(Error::invalid(format!("The option `{key}` does not go with {table}.")));
        }
        let own = [
            (CONNECTION.to_owned(), self.schema.catalog.clone()),
            ("dbtable".to_owned(), qualified_name(&self.schema.name, &self.name)),
        ];
        Ok(added.clone().into_iter().chain(own).collect())
    }

    /// Is the same however the table was spelled, and so is its key in the cache.
    pub(super) fn relation(&self, added: &Options) -> Result<pb::Relation> {
        let (format, options) = (Some("jdbc".into()), self.options(added)?);
        let source = ReadType::DataSource(DataSource { format, options, ..Default::default() });
        let read = pb::Read { read_type: Some(source), ..Default::default() };
        Ok(pb::Relation { common: None, rel_type: Some(RelType::Read(read)) })
    }
}

impl Resolver<'_> {
    pub(super) fn stored_table(&self, name: &[String], options: &Options) -> Result<Frame> {
        let (table, _) = self.existing_table(name)?;
        let frame = self.relation(&table.relation(options)?)?.qualified(table.parts().into());
        self.tables_used.borrow_mut().push(table);
        Ok(frame)
    }

    /// `saveAsTable` and `insertInto`.
    pub fn write_table(&self, target: &SaveTable, message: &pb::WriteOperation) -> Result<()> {
        let format = message.source.as_deref().filter(|name| !name.is_empty());
        if let Some(name) = format.filter(|name| postgres_format(name).is_none()) {
            return Err(Error::unsupported(format_args!(
                "tables in the format {name}; use `save`"
            )));
        }
        let layouts = [
            &message.partitioning_columns,
            &message.clustering_columns,
            &message.sort_column_names,
        ];
        if message.bucket_by.is_some() || layouts.iter().any(|columns| !columns.is_empty()) {
            return Err(Error::unsupported(
                "partitionBy, bucketBy, sortBy or clusterBy for a table",
            ));
        }
        let name = crate::sql::parse_name(&target.table_name)?;
        let frame = self.relation(required(message.input.as_ref(), "a write")?)?;
        let (mode, options) = (save_mode(message), &message.options);
        if target.save_method() == TableSaveMethod::InsertInto {
            return self.insert(&name, &[], frame, mode == SaveMode::Overwrite, options);
        }
        let table = match self.find_table(&name)? {
            Some(_) if mode == SaveMode::ErrorIfExists => {
                let name = quote(&name);
                let message = format!("The table {name} exists. Choose a mode, or another name.");
                return Err(Error::analysis("TABLE_OR_VIEW_ALREADY_EXISTS", message)
                    .with_parameter("relationName", name));
            }
            Some((table, _)) => table,
            None => self.new_table(&name)?,
        };
        self.store(frame, &table, options, mode, Matching::ByName)
    }

    /// Fills the listed columns of a table that exists, or with no list all of them, in order.
    pub(super) fn insert(
        &self,
        name: &[String],
        columns: &[String],
        frame: Frame,
        overwrite: bool,
        options: &Options,
    ) -> Result<()> {
        if self.find_view(name).is_some() {
            return Err(Error::unsupported("inserting into a temporary view"));
        }
        let (table, _) = self.existing_table(name)?;
        self.check_insert(name, columns, &frame)?;
        let mode = if overwrite { SaveMode::Overwrite } else { SaveMode::Append };
        if columns.is_empty() {
            return self.store(frame, &table, options, mode, Matching::ByPosition);
        }
        let (listed, given) = (columns.len(), frame.columns.len());
        let message = format!("INSERT lists {listed} columns, and its data has {given}.");
        if given > listed {
            return Err(Error::analysis(
                "INSERT_COLUMN_ARITY_MISMATCH.TOO_MANY_DATA_COLUMNS",
                message,
            ));
        } else if given < listed {
            let condition = "INSERT_COLUMN_ARITY_MISMATCH.NOT_ENOUGH_DATA_COLUMNS";
            return Err(Error::analysis(condition, message));
        }
        let mut options = options.clone();
        options.insert("truncate".into(), "true".into());
        self.store(self.rename(frame, columns)?, &table, &options, mode, Matching::ByName)
    }

    fn new_table(&self, name: &[String]) -> Result<TableName> {
        let (own, schema) = required(name.split_last().as_ref(), "a table's name").copied()?;
        match self.namespace(schema)? {
            Namespace::Postgres(schema) => Ok(TableName { schema, name: own.clone() }),
            _ => Err(Error::unsupported(
                "tables in spark_catalog; save as NAME.schema.table, where the server was started \
                 with --database NAME=URL",
            )),
        }
    }

    fn store(
        &self,
        frame: Frame,
        table: &TableName,
        options: &Options,
        mode: SaveMode,
        matching: Matching,
    ) -> Result<()> {
        self.write_postgres(frame, Format::Jdbc, table.options(options)?, mode, matching)?;
        self.forget_rows_of(table)
    }

    /// Has the session's cached frames read this table anew.
    pub(super) fn forget_rows_of(&self, table: &TableName) -> Result<()> {
        self.session.cache.refresh(&table.relation(&Options::new())?);
        self.session.cache.refresh_readers(table);
        Ok(())
    }
}
