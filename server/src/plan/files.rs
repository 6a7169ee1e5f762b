//! Reading and writing files: from a request and its session to `crate::files`.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::write_operation::{SaveMode as Stated, SaveType};

use super::frame::{Frame, contains, substitute};
use super::relation::{short_name, unknown_format};
use super::resolver::{Resolver, required};
use crate::error::{Error, Result};
use crate::files::{self, Buckets, Context, Format, S3Settings, SaveMode, Store, Table, Write};
use crate::spark::position::FILE_NAME;
use crate::spark::record::Options;
use crate::spark::types::Type;

/// A low guess, by which a large input is spread over the cores.
const BYTES_PER_ROW: u64 = 20;

/// Options that default to a setting of the session.
const SETTINGS: &[(&str, &str)] = &[
    ("binaryAsString", "spark.sql.parquet.binaryAsString"),
    ("columnNameOfCorruptRecord", "spark.sql.columnNameOfCorruptRecord"),
    ("columnPruning", "spark.sql.csv.parser.columnPruning.enabled"),
    ("ignoreCorruptFiles", "spark.sql.files.ignoreCorruptFiles"),
    ("ignoreMissingFiles", "spark.sql.files.ignoreMissingFiles"),
    ("ignoreNullFields", "spark.sql.jsonGenerator.ignoreNullFields"),
    ("maxRecordsPerFile", "spark.sql.files.maxRecordsPerFile"),
    ("mergeSchema", "spark.sql.parquet.mergeSchema"),
    ("parquet.compression", "spark.sql.parquet.compression.codec"),
    ("partitionOverwriteMode", "spark.sql.sources.partitionOverwriteMode"),
    (files::INFER_PARTITION_TYPES, files::INFER_PARTITION_TYPES),
    (files::OUTPUT_TIMESTAMP, files::OUTPUT_TIMESTAMP),
];

fn file_format(name: &str) -> Result<Format> {
    Format::named(&short_name(name)).ok_or_else(|| unknown_format(name))
}

impl Resolver<'_> {
    /// Every path that a request lists, opens or writes passes the store that is made here.
    fn file_context(&self, options: &BTreeMap<String, String>) -> Context {
        let settings = S3Settings::new(options, self.session.config().all());
        let buckets = Buckets::new(settings, self.job.cancel.clone());
        let store = Store::new(self.session.engine.access.clone(), buckets);
        Context { store, settings: *self.settings, cancel: self.job.cancel.clone() }
    }

    fn file_options(&self, given: &BTreeMap<String, String>) -> Options {
        let mut options = Options::new(given);
        for (option, key) in SETTINGS {
            if let Some(value) = self.session.config().get(key) {
                options.fill(option, value);
            }
        }
        options
    }

    pub fn read_files(
        &self,
        name: &str,
        source: &pb::read::DataSource,
        schema: Option<Type>,
    ) -> Result<Frame> {
        let format = file_format(name)?;
        let mut options = self.file_options(&source.options);
        self.add_format_options(format, &mut options);
        let paths = source.paths.iter().cloned().chain(options.get("path").map(str::to_owned));
        let stated = match schema {
            None => None,
            Some(Type::Struct(fields)) => Some(fields.to_vec()),
            Some(ty) => return Err(Error::invalid(format!("The schema {ty} is not a struct."))),
        };
        let context = self.file_context(&source.options);
        let table = Table::open(format, &paths.collect_vec(), &options, stated, &context)?;
        self.expect_rows((table.bytes() / BYTES_PER_ROW) as usize);
        let mut frame = self.scan("files", table.fields(), Arc::new(table))?;
        frame.columns.pop();
        self.check_read(Some(format), &frame.fields())?;
        Ok(frame)
    }

    pub fn write_files(&self, name: &str, message: &pb::WriteOperation) -> Result<()> {
        let format = file_format(name)?;
        if message.bucket_by.is_some() || !message.sort_column_names.is_empty() {
            return Err(Error::unsupported("bucketBy and sortBy"));
        }
        if !message.clustering_columns.is_empty() {
            return Err(Error::unsupported("clusterBy"));
        }
        let options = self.file_options(&message.options);
        let path = match &message.save_type {
            Some(SaveType::Table(_)) => {
                return Err(Error::unsupported("tables of files; save to a path instead"));
            }
            Some(SaveType::Path(path)) => Some(path.as_str()),
            None => options.get("path"),
        };
        let path = path.ok_or_else(|| Error::invalid("A write of files needs a path."))?;
        let mode = match message.mode() {
            Stated::Append => SaveMode::Append,
            Stated::Overwrite => SaveMode::Overwrite,
            Stated::Ignore => SaveMode::Ignore,
            Stated::Unspecified | Stated::ErrorIfExists => SaveMode::ErrorIfExists,
        };
        let frame = self.relation(required(message.input.as_ref(), "an input")?)?;
        let frame = self.for_files(format, frame)?;
        let (fields, by, context) =
            (frame.fields(), &message.partitioning_columns, self.file_context(&message.options));
        let _step = self.writing("Write files", Some(path));
        Write::new(format, path, mode, &fields, by, &options, context)?
            .run(|| self.run_partitions(&frame))
    }
}

impl Frame {
    /// Gives the expressions the URL of each row's file, if any of them asks for it.
    pub fn provide_file_name(self, exprs: &mut [&mut Expr]) -> Result<Self> {
        let asks = |e: &Expr| matches!(e, Expr::ScalarFunction(call) if call.name() == FILE_NAME);
        if !exprs.iter().any(|expr| contains(expr, asks)) || self.input_files()?.is_empty() {
            return Ok(self);
        }
        let chain = std::iter::successors(Some(&self.plan), |plan| {
            plan.inputs().into_iter().exactly_one().ok()
        });
        let mut columns = chain.flat_map(|plan| plan.schema().columns());
        let url = columns.find(|column| column.name.starts_with(Table::URL_COLUMN));
        let lost = || Error::unsupported("input_file_name() after a join, union or aggregate");
        let url = Expr::Column(url.ok_or_else(lost)?);
        for expr in exprs {
            **expr = substitute(std::mem::take(expr), |node| Ok(asks(node).then(|| url.clone())))?;
        }
        self.carry(&url).map_err(|_| lost())
    }

    /// The URLs of the files that the frame reads.
    pub fn input_files(&self) -> Result<Vec<String>> {
        let mut urls = Vec::new();
        self.plan.apply_with_subqueries(|node| {
            if let LogicalPlan::TableScan(scan) = node
                && let Ok(provider) = source_as_provider(&scan.source)
                && let Some(table) = provider.downcast_ref::<Table>()
            {
                urls.extend(table.urls());
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(urls.into_iter().unique().collect())
    }
}
