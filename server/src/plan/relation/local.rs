//! Rows that the server holds: `createDataFrame` input, and small results.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::ipc::reader::StreamReader;
use bytes::Bytes;
use datafusion::datasource::MemTable;
use itertools::Itertools;
use prost::Message;
use sparkgres_proto as pb;

use crate::error::{Error, Result};
use crate::plan::frame::Frame;
use crate::plan::resolver::Resolver;
use crate::spark::cast::{Mode, cast_array};
use crate::spark::import;
use crate::spark::types::{Field, Type, arrow_schema};
use crate::spark::value::{self, Value};

impl Resolver<'_> {
    pub(super) fn local_relation(&self, message: &pb::LocalRelation) -> Result<Frame> {
        self.arrow_streams(message.data.as_slice(), message.schema.as_deref())
    }

    pub(super) fn uploaded_relation(&self, message: &pb::CachedLocalRelation) -> Result<Frame> {
        let relation = pb::LocalRelation::decode(self.upload(&message.hash)?);
        let unreadable = |error| Error::invalid(format!("The uploaded rows are damaged: {error}"));
        self.local_relation(&relation.map_err(unreadable)?)
    }

    pub(super) fn uploaded_chunks(
        &self,
        message: &pb::ChunkedCachedLocalRelation,
    ) -> Result<Frame> {
        let chunks: Vec<_> =
            message.data_hashes.iter().map(|hash| self.upload(hash)).try_collect()?;
        let schema = message.schema_hash.as_ref().map(|hash| self.upload(hash)).transpose()?;
        self.arrow_streams(&chunks, schema.as_deref().map(String::from_utf8_lossy).as_deref())
    }

    fn upload(&self, hash: &str) -> Result<Bytes> {
        self.session.uploads.get(hash)
    }

    /// The stated schema, if there is one, names the columns and decides their types.
    fn arrow_streams(&self, streams: &[Bytes], schema: Option<&str>) -> Result<Frame> {
        let parse = |text| Type::parse(text, self.settings.switches);
        let mut fields = schema.map(parse).transpose()?.map(|ty| match ty {
            Type::Struct(fields) => fields.to_vec(),
            single => vec![Field::new("value", single, true)],
        });
        let mut batches = Vec::new();
        for stream in streams {
            let reader = StreamReader::try_new(&stream[..], None)?;
            let sent: Vec<_> =
                reader.schema().fields().iter().map(|f| import::field(f)).try_collect()?;
            let fields = fields.get_or_insert_with(|| sent.clone());
            if fields.len() != sent.len() {
                let (stated, sent) = (fields.len(), sent.len());
                let message = format!("The schema has {stated} columns, but the data has {sent}.");
                return Err(Error::invalid(message));
            }
            for batch in reader {
                let batch = batch?;
                let column = |(array, from, to): (&ArrayRef, &Field, &Field)| {
                    let array = import::array(array, &from.ty)?;
                    cast_array(&array, &from.ty, &to.ty, Mode::Ansi, self.settings.zone)
                };
                let columns = itertools::izip!(batch.columns(), &sent, &*fields).map(column);
                batches.push((columns.try_collect()?, batch.num_rows()));
            }
        }
        let fields = fields.ok_or_else(|| Error::invalid("Local rows need data or a schema."))?;
        self.in_memory(fields, vec![batches])
    }

    /// A frame of these values.
    pub fn rows(&self, fields: Vec<Field>, rows: &[Vec<Value>]) -> Result<Frame> {
        let column = |(index, field): (usize, &Field)| {
            value::build(&field.ty, rows.iter().filter_map(|row| row.get(index)))
        };
        let columns = fields.iter().enumerate().map(column).try_collect()?;
        self.in_memory(fields, vec![vec![(columns, rows.len())]])
    }

    /// A frame of partitions of batches, each given as its columns and its number of rows.
    pub fn in_memory(
        &self,
        fields: Vec<Field>,
        partitions: Vec<Vec<(Vec<ArrayRef>, usize)>>,
    ) -> Result<Frame> {
        let numbered = fields.iter().enumerate();
        let numbered = numbered.map(|(n, field)| Field::new(n.to_string(), field.ty.clone(), true));
        let schema = arrow_schema(&numbered.collect_vec());
        let batch = |(columns, rows)| {
            self.expect_rows(rows);
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            RecordBatch::try_new_with_options(schema.clone(), columns, &options)
        };
        let partitions = partitions.into_iter().map(|part| part.into_iter().map(batch).collect());
        let table = MemTable::try_new(schema.clone(), partitions.try_collect()?)?;
        self.scan("rows", fields, Arc::new(table))
    }
}
