//! Rows that the server holds: `createDataFrame` input, and small results.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use bytes::Bytes;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{MemTable, TableProvider};
use itertools::Itertools;
use prost::Message;
use sparkgres_proto as pb;

use crate::error::{Error, Result};
use crate::memory::{Replay, Store, Stored, size_of_rows};
use crate::plan::frame::Frame;
use crate::plan::resolver::Resolver;
use crate::spark::cast::{Mode, cast_array};
use crate::spark::import;
use crate::spark::types::{Field, Type, arrow_schema};
use crate::spark::value::{self, Value};

/// So much of an input stays in memory in any case.
const SMALL_INPUT: usize = 2 << 20;

impl Resolver<'_> {
    pub(super) fn local_relation(&self, message: &pb::LocalRelation) -> Result<Frame> {
        self.arrow_streams(message.data.iter().cloned().map(Ok), message.schema.as_deref())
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
        let chunks = message.data_hashes.iter().map(|hash| self.upload(hash));
        let schema = message.schema_hash.as_ref().map(|hash| self.upload(hash)).transpose()?;
        self.arrow_streams(chunks, schema.as_deref().map(String::from_utf8_lossy).as_deref())
    }

    fn upload(&self, hash: &str) -> Result<Bytes> {
        self.session.uploads.get(hash)
    }

    /// The stated schema, if there is one, names the columns and decides their types.
    fn arrow_streams(
        &self,
        streams: impl Iterator<Item = Result<Bytes>>,
        schema: Option<&str>,
    ) -> Result<Frame> {
        let parse = |text| crate::sql::parse_json_or_ddl(text, self.settings.switches);
        let mut fields = schema.map(parse).transpose()?.map(|ty| match ty {
            Type::Struct(fields) => fields.to_vec(),
            single => vec![Field::new("value", single, true)],
        });
        let mut store = Store::new(self.session.engine.memory.keep());
        let (mut batches, mut bytes) = (Vec::new(), 0);
        for stream in streams {
            let stream = stream?;
            let reader = StreamReader::try_new(&stream[..], None)?;
            let sent: Vec<_> =
                reader.schema().fields().iter().map(|f| import::field(f)).try_collect()?;
            let fields = fields.get_or_insert_with(|| sent.clone());
            if fields.len() != sent.len() {
                let (stated, sent) = (fields.len(), sent.len());
                let message = format!("The schema has {stated} columns, but the data has {sent}.");
                return Err(Error::invalid(message));
            }
            let schema = numbered(fields);
            for batch in reader {
                let batch = batch?;
                let column = |(array, from, to): (&ArrayRef, &Field, &Field)| {
                    let array = import::array(array, &from.ty)?;
                    cast_array(&array, &from.ty, &to.ty, Mode::Ansi, self.settings.zone)
                };
                let columns = itertools::izip!(batch.columns(), &sent, &*fields).map(column);
                let batch = assemble(&schema, columns.try_collect()?, batch.num_rows())?;
                bytes += size_of_rows(&batch);
                batches.push(if bytes <= SMALL_INPUT {
                    Stored::Memory(batch)
                } else {
                    store.add(batch)?
                });
            }
        }
        let fields = fields.ok_or_else(|| Error::invalid("Local rows need data or a schema."))?;
        self.job.local_rows.lock().extend((bytes > SMALL_INPUT).then(|| store.hand_over()));
        let schema = numbered(&fields);
        self.stored_rows("rows", fields, &[Replay { schema, batches: batches.into() }])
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
        let schema = numbered(&fields);
        let batch = |(columns, rows)| assemble(&schema, columns, rows).map(Stored::Memory);
        let replay = |batches: Vec<_>| {
            let batches = batches.into_iter().map(batch).collect::<Result<_>>()?;
            Ok(Replay { schema: schema.clone(), batches })
        };
        self.stored_rows(
            "rows",
            fields,
            &partitions.into_iter().map(replay).collect::<Result<Vec<_>>>()?,
        )
    }

    /// A frame of these partitions, whose columns are [`numbered`]. A plan calls it `name`.
    pub fn stored_rows(
        &self,
        name: &str,
        fields: Vec<Field>,
        partitions: &[Replay],
    ) -> Result<Frame> {
        let mut batches = partitions.iter().flat_map(|partition| &*partition.batches);
        self.expect_rows(batches.clone().map(Stored::rows).sum());
        let schema = partitions.first().map_or_else(|| numbered(&fields), |it| it.schema.clone());
        // A table in memory has statistics, by which the sides of a join are chosen.
        let table: Arc<dyn TableProvider> = if batches.all(|b| matches!(b, Stored::Memory(_))) {
            let loaded = partitions.iter().map(|p| p.batches.iter().map(Stored::load).collect());
            Arc::new(MemTable::try_new(schema, loaded.try_collect()?)?)
        } else {
            let partitions = partitions.iter().map(|replay| Arc::new(replay.clone()) as _);
            Arc::new(StreamingTable::try_new(schema, partitions.collect())?)
        };
        self.scan(name, fields, table)
    }
}

/// The schema of stored rows: their columns are named by number.
pub fn numbered(fields: &[Field]) -> SchemaRef {
    let field = |(n, field): (usize, &Field)| Field::new(n.to_string(), field.ty.clone(), true);
    arrow_schema(&fields.iter().enumerate().map(field).collect_vec())
}

fn assemble(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
}
