//! Parquet, JSON, CSV and text files.
//!
//! A read lists its files (`listing`), takes columns from their folders' names (`partition`) and
//! becomes a `table`, whose `scan` hands `piece`s of files to the format's [`Reader`]. Only `store`
//! touches the file system, and only it opens the buckets of `s3`. A `write` hands batches to the
//! format's writer. All this blocks, and so runs on threads that may.

mod listing;
mod parquet;
mod partition;
mod piece;
mod s3;
mod scan;
mod store;
mod table;
mod text;
mod write;

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::physical_optimizer::pruning::PruningPredicate;
use itertools::Itertools;
pub use parquet::OUTPUT_TIMESTAMP;
pub use s3::{Buckets, S3Settings};
pub use scan::ScanExec;
pub use store::Store;
pub use table::Table;
use tokio_util::sync::CancellationToken;
pub use write::{SaveMode, Write};

use self::listing::DataFile;
use self::piece::Piece;
use crate::error::{Class, Error, Result};
use crate::spark::record::Options;
use crate::spark::settings::Settings;
use crate::spark::types::{Field, Type};

/// The session setting that says whether partition columns may be other than strings.
pub const INFER_PARTITION_TYPES: &str = "spark.sql.sources.partitionColumnTypeInference.enabled";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Format {
    Parquet,
    Json,
    Csv,
    Text,
}

/// What a read or a write takes from its request.
#[derive(Clone)]
pub struct Context {
    pub store: Store,
    pub settings: Settings,
    pub cancel: CancellationToken,
}

/// The columns of a batch, and its number of rows.
type Columns = (Vec<ArrayRef>, usize);
type Batches = Box<dyn Iterator<Item = Result<Columns>> + Send>;

/// What a scan wants of each file.
struct Wanted {
    /// All the columns that the files hold.
    fields: Vec<Field>,
    /// The positions of those to read.
    columns: Vec<usize>,
    /// A test of statistics that every wanted row passes.
    bounds: Option<PruningPredicate>,
}

trait Reader: Send + Sync {
    /// Takes from the files what the options leave open. `stated` is the schema, if one is given.
    fn adapt(&mut self, _files: &[DataFile], _stated: Option<&[Field]>) {}

    /// The schema of some files, of which there is at least one.
    fn infer(&self, files: &[DataFile]) -> Result<Vec<Field>>;

    /// Refuses a scan before it starts.
    fn check(&self, _: &Wanted) -> Result<()> {
        Ok(())
    }

    fn read(self: Arc<Self>, piece: &Piece, wanted: &Arc<Wanted>) -> Result<Batches>;
}

impl Wanted {
    fn projected(&self) -> impl Iterator<Item = &Field> {
        self.columns.iter().filter_map(|index| self.fields.get(*index))
    }
}

impl Context {
    fn check_cancelled(&self) -> Result<()> {
        match self.cancel.is_cancelled() {
            true => Err(Error::new(Class::Spark, "OPERATION_CANCELED", "Operation was canceled.")),
            false => Ok(()),
        }
    }
}

impl Format {
    pub fn named(name: &str) -> Option<Self> {
        [Self::Parquet, Self::Json, Self::Csv, Self::Text]
            .into_iter()
            .find(|format| format.name().eq_ignore_ascii_case(name))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Parquet => "Parquet",
            Self::Json => "JSON",
            Self::Csv => "CSV",
            Self::Text => "Text",
        }
    }

    fn reader(self, options: &Options, context: &Context) -> Result<Box<dyn Reader>> {
        Ok(match self {
            Self::Parquet => Box::new(parquet::ParquetReader::new(options, context)?),
            Self::Json => Box::new(text::JsonReader::new(options, context)?),
            Self::Csv => Box::new(text::CsvReader::new(options, context)?),
            Self::Text => Box::new(text::TextReader::new(options, context)?),
        })
    }

    /// Refuses columns that files of this format cannot hold.
    fn check(self, fields: &[Field], settings: &Settings) -> Result<()> {
        let unfit = |ty: &Type| match self {
            Self::Parquet => matches!(ty, Type::Interval | Type::Variant),
            Self::Json => *ty == Type::Interval,
            Self::Csv => {
                ty.is_nested() || matches!(ty, Type::Interval | Type::Null | Type::Variant)
            }
            Self::Text => *ty != Type::String,
        };
        if let Some(field) = fields.iter().find(|field| field.ty.contains(&unfit)) {
            let (format, name, ty) = (self.name(), &field.name, field.ty.sql());
            let message = format!(
                "The {format} datasource doesn't support the column `{name}` of the type \"{ty}\"."
            );
            return Err(Error::analysis("UNSUPPORTED_DATA_TYPE_FOR_DATASOURCE", message));
        }
        if self == Self::Text && fields.len() > 1 {
            let message = format!("A text file has one column, but there are {}.", fields.len());
            return Err(Error::plain(Class::Analysis, message));
        }
        check_names(fields, settings)
    }
}

fn check_names(fields: &[Field], settings: &Settings) -> Result<()> {
    let key = |field: &Field| match settings.case_sensitive {
        true => field.name.clone(),
        false => field.name.to_lowercase(),
    };
    if let Some(name) = fields.iter().map(key).duplicates().next() {
        let message = format!("The column `{name}` already exists. Rename one of the two.");
        return Err(Error::analysis("COLUMN_ALREADY_EXISTS", message));
    }
    fields.iter().try_for_each(|field| {
        let mut ty = &field.ty;
        while let Type::Array(inner, _) | Type::Map(_, inner, _) = ty {
            ty = inner;
        }
        if let Type::Struct(nested) = ty { check_names(nested, settings) } else { Ok(()) }
    })
}
