//! `df.write`: picks the destination for a format.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use sparkgres_proto as pb;
use sparkgres_proto::write_operation::SaveType;

use super::Profile;
use super::expression::Item;
use super::frame::Frame;
use super::relation::postgres_format;
use super::resolver::{Resolver, required};
use crate::error::{Class, Error, Result};
use crate::meter;
use crate::postgres::Format;
use crate::postgres::write::{Matching, SaveMode, Write, WriteRequest};
use crate::spark::types::Type;

impl Resolver<'_> {
    pub fn write(&self, message: &pb::WriteOperation) -> Result<()> {
        if let Some(SaveType::Table(table)) = &message.save_type {
            return self.write_table(table, message);
        }
        let name = self.format_name(message.source.as_deref());
        if let Some(source) = self.session.registry.sources.get(&name) {
            return self.write_python(&source, message);
        }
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
        let (frame, json_columns) = self.variants_as_json(frame)?;
        let request =
            WriteRequest { format, options, mode, matching, fields: frame.fields(), json_columns };
        let rows = self.write_rows(&frame, request)?;
        self.job.rows_written.fetch_add(rows, Ordering::Relaxed);
        Ok(())
    }

    /// Also returns the names of those columns.
    fn variants_as_json(&self, frame: Frame) -> Result<(Frame, Vec<String>)> {
        let (mut items, mut names) = (Vec::new(), Vec::new());
        for column in &frame.columns {
            items.push(match column.field.ty {
                Type::Variant => {
                    names.push(column.field.name.clone());
                    self.invoke("to_json", [column.typed()])?.named(&column.field.name).into()
                }
                _ => Item::from(column),
            });
        }
        Ok((if names.is_empty() { frame } else { self.select(frame, items)? }, names))
    }

    /// Returns how many there were.
    fn write_rows(&self, frame: &Frame, request: WriteRequest) -> Result<u64> {
        // It keeps the slots that are set aside for the reads.
        let snapshot = self.job.scope.keep_snapshot();
        let prepare = || self.wait(Write::prepare(&self.job.scope, request.clone()));
        let Some(mut write) = prepare()? else { return Ok(0) };
        let timed = || self.job.profile.as_deref().map(Profile::planning);
        let plan = {
            let _planning = timed();
            self.optimize(frame)?
        };
        if let Some(query) = write.in_place(&plan)
            && self.wait(write.pays_in_place(&query))?
        {
            if let Some(rows) = self.wait(write.run_in_place(query))? {
                meter::wrote(rows);
                meter::event("PostgreSQL ran the query and wrote its rows itself.");
                return Ok(rows);
            }
            let Some(again) = prepare()? else { return Ok(0) };
            write = again;
        }
        let batches = {
            let _planning = timed();
            self.run_optimized(frame, &plan)?.batches
        };
        drop(snapshot);
        self.wait(write.run(batches))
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
