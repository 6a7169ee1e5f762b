//! Files as a DataFusion table: its schema, and which files and columns a query needs.

use std::collections::VecDeque;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use datafusion::physical_plan::ExecutionPlan;
use itertools::Itertools;
use parking_lot::Mutex;

use super::listing::{self, DataFile};
use super::scan::{Origin, Scan, ScanExec};
use super::{Context, Format, Reader, Wanted, partition, piece, store};
use crate::error::{Error, Result};
use crate::spark::record::Options;
use crate::spark::types::{Field, Type, arrow_schema};

/// A schema is remembered when inferring it reads at least this many bytes.
const COSTLY_INFERENCE: u64 = 1 << 20;
const REMEMBERED_SCHEMAS: usize = 64;

pub struct Table {
    format: Format,
    reader: Arc<dyn Reader>,
    files: Vec<DataFile>,
    /// The columns in the files.
    stored: Vec<Field>,
    partitions: Vec<partition::Column>,
    /// Each column of the table, and where it comes from.
    columns: Vec<(Field, Origin)>,
    schema: SchemaRef,
    skips_corrupt: bool,
    skips_missing: bool,
}

impl Table {
    /// The last column, which is not the user's: the URL of each row's file.
    pub const URL_COLUMN: &str = "(URL of the file)";

    pub fn open(
        format: Format,
        paths: &[String],
        options: &Options,
        stated: Option<Vec<Field>>,
        context: &Context,
    ) -> Result<Self> {
        let settings = &context.settings;
        let mut reader = format.reader(options, context)?;
        let mut files = listing::list(paths, options, context)?;
        let known = stated.as_deref().unwrap_or_default();
        let mut partitions = partition::discover(&mut files, known, options, settings)?;
        let urls = StringArray::from_iter_values(files.iter().map(|file| store::url(&file.path)));
        let field = Field::new(Self::URL_COLUMN, Type::String, false);
        partitions.push(partition::Column { field, values: Arc::new(urls) });
        let partition = |field: &Field| {
            partitions.iter().position(|p| settings.same_name(&p.field.name, &field.name))
        };
        let stated =
            stated.map(|all| all.into_iter().filter(|f| partition(f).is_none()).collect_vec());
        reader.adapt(&files, stated.as_deref());
        let stored = match stated {
            Some(fields) => fields,
            None => infer(format, &*reader, &files, options, context)?,
        };
        let nullable = |field: Field| Field { ty: field.ty.as_nullable(), nullable: true, ..field };
        let stored = stored.into_iter().map(nullable).collect_vec();
        format.check(&stored, settings)?;
        // A partition column that the files also hold keeps its place, and the folder's value.
        let origins = stored.iter().enumerate();
        let origins = origins.map(|(at, f)| partition(f).map_or(Origin::File(at), Origin::Folder));
        let origins = origins.chain((0..partitions.len()).map(Origin::Folder)).unique();
        let columns = origins.map(|origin| match origin {
            Origin::File(at) => (stored[at].clone(), origin),
            Origin::Folder(at) => (nullable(partitions[at].field.clone()), origin),
        });
        let columns = columns.collect_vec();
        let fields = columns.iter().map(|(field, _)| field.clone()).collect_vec();
        super::check_names(&fields, settings)?;
        Ok(Self {
            schema: arrow_schema(&fields),
            skips_corrupt: options.flag("ignoreCorruptFiles", false)?,
            skips_missing: options.flag("ignoreMissingFiles", false)?,
            format,
            reader: reader.into(),
            files,
            stored,
            partitions,
            columns,
        })
    }

    pub fn fields(&self) -> Vec<Field> {
        self.columns.iter().map(|(field, _)| field.clone()).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.length).sum()
    }

    pub fn urls(&self) -> impl Iterator<Item = String> {
        self.files.iter().map(|file| store::url(&file.path))
    }

    /// Which files pass a filter, if their folders' names decide it.
    fn passing(&self, filter: &Expr, state: &dyn Session) -> Option<BooleanArray> {
        let columns = self.partitions.iter().map(|p| (&p.field.name, p.values.clone(), true));
        let folders = RecordBatch::try_from_iter_with_nullable(columns).ok()?;
        let schema = DFSchema::try_from(folders.schema()).ok()?;
        let test = state.create_physical_expr(filter.clone(), &schema).ok()?;
        let outcome = test.evaluate(&folders).ok()?.into_array(folders.num_rows()).ok()?;
        outcome.as_boolean_opt().cloned()
    }

    fn bounds(&self, filters: &[Expr], state: &dyn Session) -> Option<PruningPredicate> {
        let schema = DFSchema::try_from(self.schema.clone()).ok()?;
        let is_stored = |name: &str| self.partitions.iter().all(|p| p.field.name != name);
        let on_files = |filter: &&Expr| filter.column_refs().iter().all(|c| is_stored(&c.name));
        let filter = conjunction(filters.iter().filter(on_files).cloned())?;
        let test = state.create_physical_expr(filter, &schema).ok()?;
        PruningPredicateBuilder::new().with_file_schema(self.schema.clone()).try_build(test).ok()
    }
}

/// A client sends its whole plan again for each action, so a schema is remembered for as long as
/// the files keep their sizes and times.
fn infer(
    format: Format,
    reader: &dyn Reader,
    files: &[DataFile],
    options: &Options,
    context: &Context,
) -> Result<Vec<Field>> {
    static KNOWN: Mutex<VecDeque<(u64, Vec<Field>)>> = Mutex::new(VecDeque::new());
    if files.is_empty() && format != Format::Text {
        let message = format!(
            "Unable to infer schema for {}: there is no file to read. Give a schema, or set the \
             option `recursiveFileLookup` if the files are in subfolders.",
            format.name()
        );
        return Err(Error::analysis("UNABLE_TO_INFER_SCHEMA", message));
    }
    if files.iter().map(|file| file.length).sum::<u64>() < COSTLY_INFERENCE {
        return reader.infer(files);
    }
    let (mut hasher, settings) = (DefaultHasher::new(), context.settings);
    (format, files, options, settings.case_sensitive, settings.prefer_ntz).hash(&mut hasher);
    let key = hasher.finish();
    if let Some((_, fields)) = KNOWN.lock().iter().find(|(known, _)| *known == key) {
        return Ok(fields.clone());
    }
    let fields = reader.infer(files)?;
    let mut known = KNOWN.lock();
    known.push_front((key, fields.clone()));
    known.truncate(REMEMBERED_SCHEMAS);
    Ok(fields)
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} files", self.files.len(), self.format.name())
    }
}

#[async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// A filter only skips files and row groups; the rows that are read are tested again.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let projection = projection.cloned().unwrap_or_else(|| (0..self.columns.len()).collect());
        let schema = Arc::new(self.schema.project(&projection)?);
        let origins = projection.iter().map(|index| self.columns[*index].1).collect_vec();
        let stored = origins.iter().filter_map(|origin| match origin {
            Origin::File(at) => Some(*at),
            Origin::Folder(_) => None,
        });
        let wanted = Arc::new(Wanted {
            fields: self.stored.clone(),
            columns: stored.collect(),
            bounds: self.bounds(filters, state),
        });
        self.reader.check(&wanted)?;
        let tests = filters.iter().filter_map(|filter| self.passing(filter, state)).collect_vec();
        let passes = |at: usize| tests.iter().all(|test| test.is_valid(at) && test.value(at));
        let files = self.files.iter().enumerate().filter(|(at, _)| passes(*at)).collect_vec();
        Ok(Arc::new(ScanExec::new(Scan {
            format: self.format,
            reader: self.reader.clone(),
            shares: piece::divide(&files, state.config().target_partitions()),
            folders: self.partitions.iter().map(|column| column.values.clone()).collect(),
            skips_corrupt: self.skips_corrupt,
            skips_missing: self.skips_missing,
            wanted,
            origins,
            schema,
        })))
    }
}
