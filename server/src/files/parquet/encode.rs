//! Batches to the bytes of a Parquet file, laid out as Spark lays them out.

use std::sync::Arc;

use arrow::array::{ArrayData, RecordBatch, make_array};
use arrow::compute::cast;
use arrow::datatypes::{self as at, DataType, FieldRef, SchemaRef, TimeUnit};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::ArrowWriterOptions;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::metadata::KeyValue;
use datafusion::parquet::file::properties::WriterProperties;
use itertools::Itertools;
use serde_json::{Value as Json, json};

use super::failure;
use super::rebase::WrittenCalendar;
use super::schema::SPARK_SCHEMA;
use crate::batch;
use crate::error::Result;
use crate::files::write::{Encoder, Writer, no_codec};
use crate::spark::record::Options;
use crate::spark::settings::Settings;
use crate::spark::types::{Field, Type};

/// The session setting that names Spark's storage of timestamps, and so their rebase mode.
pub const OUTPUT_TIMESTAMP: &str = "spark.sql.parquet.outputTimestampType";

pub struct ParquetWriter {
    schema: SchemaRef,
    properties: WriterProperties,
    calendar: WrittenCalendar,
    extension: String,
}

impl ParquetWriter {
    pub fn new(fields: &[Field], options: &Options, settings: &Settings) -> Result<Self> {
        options.only("parquet.encryption.column.keys", &[])?;
        options.only("parquet.encryption.footer.key", &[])?;
        let codec = options.get("compression").or(options.get("parquet.compression"));
        let (compression, infix) = match codec.unwrap_or("snappy").to_lowercase().as_str() {
            "none" | "uncompressed" => (Compression::UNCOMPRESSED, ""),
            "snappy" => (Compression::SNAPPY, ".snappy"),
            "gzip" => (Compression::GZIP(Default::default()), ".gz"),
            "zstd" => (Compression::ZSTD(Default::default()), ".zstd"),
            "brotli" => (Compression::BROTLI(Default::default()), ".br"),
            "lz4" => (Compression::LZ4, ".lz4hadoop"),
            "lz4_raw" => (Compression::LZ4_RAW, ".lz4raw"),
            other => {
                return Err(no_codec(other, "none, snappy, gzip, zstd, brotli, lz4 and lz4_raw"));
            }
        };
        let calendar = WrittenCalendar::new(
            settings.rebase_in_write,
            options.get(OUTPUT_TIMESTAMP).is_none_or(|ty| ty.trim().eq_ignore_ascii_case("INT96")),
            fields.iter().any(|field| field.ty.contains(&|ty: &Type| *ty == Type::Timestamp)),
            settings.zone,
        );
        let own = describe(&Type::record(fields.iter().cloned())).to_string();
        let mut entries = calendar.marks();
        entries.push(KeyValue::new(SPARK_SCHEMA.to_owned(), own));
        let properties = WriterProperties::builder()
            .set_compression(compression)
            .set_coerce_types(true)
            .set_write_batch_size(batch::ROWS)
            .set_key_value_metadata(Some(entries));
        let stored = fields.iter().map(|field| stored_field(&Arc::new(field.arrow())));
        Ok(Self {
            schema: Arc::new(at::Schema::new(stored.collect_vec())),
            properties: properties.build(),
            calendar,
            extension: format!("{infix}.parquet"),
        })
    }
}

/// A type in the JSON form that Spark keeps in the footer.
fn describe(ty: &Type) -> Json {
    match ty {
        Type::Array(element, _) => {
            json!({"type": "array", "elementType": describe(element), "containsNull": true})
        }
        Type::Map(key, value, _) => json!({
            "type": "map", "keyType": describe(key), "valueType": describe(value),
            "valueContainsNull": true,
        }),
        Type::Struct(fields) => {
            let fields = fields.iter().map(|Field { name, ty, metadata, .. }| {
                let metadata = metadata.as_deref().and_then(|text| text.parse::<Json>().ok());
                let metadata = metadata.unwrap_or_else(|| json!({}));
                json!({"name": name, "type": describe(ty), "nullable": true, "metadata": metadata})
            });
            json!({"type": "struct", "fields": fields.collect_vec()})
        }
        other => other.json_name().into(),
    }
}

fn stored_field(field: &FieldRef) -> FieldRef {
    Arc::new(at::Field::clone(field).with_data_type(stored_type(field.data_type())))
}

/// Spark stores an interval as an integer, and a time in microseconds.
fn stored_type(ty: &DataType) -> DataType {
    match ty {
        DataType::Interval(_) => DataType::Int32,
        DataType::Duration(_) => DataType::Int64,
        DataType::Time64(_) => DataType::Time64(TimeUnit::Microsecond),
        DataType::List(item) => DataType::List(stored_field(item)),
        DataType::Map(entries, sorted) => DataType::Map(stored_field(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(stored_field).collect()),
        other => other.clone(),
    }
}

fn stored(data: ArrayData) -> Result<ArrayData> {
    Ok(match stored_type(data.data_type()) {
        ty if ty == *data.data_type() => data,
        ty @ DataType::Time64(_) => cast(&make_array(data), &ty)?.to_data(),
        ty => {
            let children = data.child_data().iter().cloned().map(stored).try_collect()?;
            data.into_builder().data_type(ty).child_data(children).build()?
        }
    })
}

fn rebased(data: ArrayData, calendar: &WrittenCalendar, column: &str) -> Result<ArrayData> {
    if calendar.changes_nothing() {
        return Ok(data);
    }
    if data.child_data().is_empty() {
        return Ok(calendar.write(make_array(data), column)?.to_data());
    }
    let children = data.child_data().iter().map(|child| rebased(child.clone(), calendar, column));
    let children = children.try_collect()?;
    Ok(data.into_builder().child_data(children).build()?)
}

impl Writer for ParquetWriter {
    fn extension(&self) -> &str {
        &self.extension
    }

    fn begin(self: Arc<Self>) -> Result<Box<dyn Encoder>> {
        let options = ArrowWriterOptions::new()
            .with_properties(self.properties.clone())
            .with_schema_root("spark_schema".to_owned())
            .with_skip_arrow_metadata(true);
        let file = ArrowWriter::try_new_with_options(Vec::new(), self.schema.clone(), options);
        Ok(Box::new(ParquetEncoder { file: file.map_err(failure)?, writer: self }))
    }
}

struct ParquetEncoder {
    file: ArrowWriter<Vec<u8>>,
    writer: Arc<ParquetWriter>,
}

impl Encoder for ParquetEncoder {
    fn encode(&mut self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let ParquetWriter { schema, calendar, .. } = &*self.writer;
        let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| {
            stored(rebased(column.to_data(), calendar, field.name())?).map(make_array)
        });
        let batch = RecordBatch::try_new(schema.clone(), columns.try_collect()?)?;
        self.file.write(&batch).map_err(failure)?;
        Ok(std::mem::take(self.file.inner_mut()))
    }

    fn held(&self) -> usize {
        self.file.memory_size()
    }

    fn release(&mut self, last: bool) -> Result<Vec<u8>> {
        if last { self.file.finish().map(drop) } else { self.file.flush() }.map_err(failure)?;
        Ok(std::mem::take(self.file.inner_mut()))
    }
}
