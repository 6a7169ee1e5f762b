//! `df.write`: picks the destination for a format.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use sparkgres_proto as pb;
use sparkgres_proto::write_operation::SaveType;

use super::frame::Frame;
use super::relation::postgres_format;
use super::resolver::{Resolver, required};
use crate::error::{Class, Error, Result};
use crate::postgres::Format;
use crate::postgres::write::{Matching, SaveMode, Write, WriteRequest};

impl Resolver<'_> {
    pub fn write(&self, message: &pb::WriteOperation) -> Result<()> {
        if let Some(SaveType::Table(table)) = &message.save_type {
            return self.write_table(table, message);
        }
        let name = self.format_name(message.source.as_deref());
        let Some(format) = postgres_format(&name) else { return self.write_files(&name, message) };
        // Spark passes over `partitionBy` here, and refuses buckets.
        if message.bucket_by.is_some() || !message.sort_column_names.is_empty() {
            let message = "'save' does not support bucketBy and sortBy.";
            return Err(Error::plain(Class::Analysis, message));
        }
        let frame = self.relation(required(message.input.as_ref(), "a write")?)?;
        let options = message.options.clone();
        self.write_postgres(frame, format, options, save_mode(message), Matching::ByName)
    }

    pub fn write_postgres(
        &self,
        frame: Frame,
        format: Format,
        options: BTreeMap<String, String>,
        mode: SaveMode,
        matching: Matching,
    ) -> Result<()> {
        if frame.columns.is_empty() {
            return Err(Error::invalid("A DataFrame with no columns cannot be written."));
        }
        let options = self.session.engine.access.options(format, &options)?;
        let is_table =
            |key: &str| ["dbtable", "table"].iter().any(|it| it.eq_ignore_ascii_case(key));
        let table = options.iter().find(|(key, _)| is_table(key)).map(|(_, table)| table.as_str());
        let _step = self.writing("Write to PostgreSQL", table);
        let request = WriteRequest { format, options, mode, matching, fields: frame.fields() };
        // It keeps the slots that are set aside for the reads.
        let planning = self.job.scope.keep_snapshot();
        if let Some(write) = self.wait(Write::prepare(&self.job.scope, request))? {
            let batches = self.run(frame)?.batches;
            drop(planning);
            let rows = self.wait(write.run(batches))?;
            self.job.rows_written.fetch_add(rows, Ordering::Relaxed);
        }
        Ok(())
    }
}

pub fn save_mode(message: &pb::WriteOperation) -> SaveMode {
    use pb::write_operation::SaveMode as Given;
    match message.mode() {
        Given::Append => SaveMode::Append,
        Given::Overwrite => SaveMode::Overwrite,
        Given::Ignore => SaveMode::Ignore,
        Given::Unspecified | Given::ErrorIfExists => SaveMode::ErrorIfExists,
    }
}
