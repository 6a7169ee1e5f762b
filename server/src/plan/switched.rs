//! What the session's settings do to reads, writes and subqueries, and to functions' options.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::config::STORE_ASSIGNMENT;
use super::expression::Item;
use super::frame::Frame;
use super::resolver::Resolver;
use crate::error::{Error, Result};
use crate::files::{Format, OUTPUT_TIMESTAMP};
use crate::spark::cast::is_lossless;
use crate::spark::constant;
use crate::spark::record::Options;
use crate::spark::switch::Switch::{self, *};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

const FALLBACK: &str = "enableDateTimeParsingFallback";
const CSV_FALLBACK: &str = "spark.sql.legacy.csv.enableDateTimeParsingFallback";
const JSON_FALLBACK: &str = "spark.sql.legacy.json.enableDateTimeParsingFallback";
const CORRUPT_RECORD: &str = "spark.sql.columnNameOfCorruptRecord";

/// A function, the position of its options, an option, and the setting that it defaults to.
const FUNCTION_OPTIONS: &[(&str, usize, &str, &str)] = &[
    ("from_csv", 2, "columnNameOfCorruptRecord", CORRUPT_RECORD),
    ("from_csv", 2, FALLBACK, CSV_FALLBACK),
    ("from_json", 2, "columnNameOfCorruptRecord", CORRUPT_RECORD),
    ("from_json", 2, FALLBACK, JSON_FALLBACK),
    ("from_xml", 2, "columnNameOfCorruptRecord", CORRUPT_RECORD),
    ("to_json", 1, "ignoreNullFields", "spark.sql.jsonGenerator.ignoreNullFields"),
];

/// Whether a switch could change how this column is read.
type Affects = fn(&Field) -> bool;

/// The switches that are not built, and the sources that each bears on. `None` is PostgreSQL.
const REFUSED_READS: &[(Switch, Option<Format>, Affects)] = &[
    (CharTypesKept, None, |field| has_metadata(field, "__CHAR_VARCHAR_TYPE_STRING")),
    (OldPostgresTimestamps, None, |field| {
        has_instants(field) && has_metadata(field, "\"isTimestampNTZ\":true")
    }),
    (NoPartialJson, Some(Format::Json), |field| field.ty.is_nested()),
    (ReprintedJson, Some(Format::Json), |field| field.ty.contains(&|ty| *ty == Type::String)),
    (NullForMissingFields, Some(Format::Parquet), |field| {
        field.ty.contains(&|ty| matches!(ty, Type::Struct(_)))
    }),
    (ParquetFieldIds, Some(Format::Parquet), |field| has_metadata(field, "parquet.field.id")),
];

impl Resolver<'_> {
    /// Adds the options that the session sets to those that the call of a function gives.
    pub fn add_function_options(&self, function: &str, args: &mut Vec<Typed>) -> Result<()> {
        for &(_, at, option, key) in FUNCTION_OPTIONS.iter().filter(|own| own.0 == function) {
            let Some(value) = self.session.config().get(key) else { continue };
            let ty = Type::map(Type::String, Type::String, true);
            let mut entries = match args.get(at) {
                None if args.len() == at => Vec::new(),
                Some(given) => match constant::evaluate(&given.expr)? {
                    Some(Value::Map(entries)) if entries.iter().all(is_text) => entries,
                    _ => continue,
                },
                None => continue,
            };
            // Of two options with one name, the later counts.
            entries.insert(0, (option.into(), value.into()));
            args.splice(at..args.len().min(at + 1), [Typed::literal(Value::Map(entries), ty)?]);
        }
        Ok(())
    }

    /// The same, for the settings that only one format of files has.
    pub fn add_format_options(&self, format: Format, options: &mut Options) {
        let key = if format == Format::Json { JSON_FALLBACK } else { CSV_FALLBACK };
        if let Some(value) = self.session.config().get(key) {
            options.fill(FALLBACK, value);
        }
    }

    pub fn check_read(&self, source: Option<Format>, fields: &[Field]) -> Result<()> {
        let switches = self.settings.switches;
        for &(switch, own, affects) in REFUSED_READS {
            if own == source
                && switches.has(switch)
                && let Some(field) = fields.iter().find(|field| affects(field))
            {
                switches.refuse(switch, &format!("reading the column `{}`", field.name))?;
            }
        }
        Ok(())
    }

    /// The rows as files of this format are to hold them.
    pub fn for_files(&self, format: Format, frame: Frame) -> Result<Frame> {
        let holds = |test: fn(&Type) -> bool| frame.fields().iter().any(|f| f.ty.contains(&test));
        if format == Format::Csv && holds(|ty| *ty == Type::Binary) {
            self.settings.switches.refuse(BinaryStyle, "BINARY in CSV")?;
        }
        if format != Format::Parquet
            || !self.session.config().is(OUTPUT_TIMESTAMP, "TIMESTAMP_MILLIS")
        {
            return Ok(frame);
        }
        let cut = |item: Item| match &item.value.ty {
            Type::Timestamp => {
                let (name, nullable) = (item.value.name.clone(), item.value.nullable);
                let millis = self.invoke("unix_millis", [item.value])?;
                let value = self.invoke("timestamp_millis", [millis])?;
                Ok(Item { value: value.named(name).nullable(nullable), source: None, ..item })
            }
            ty if ty.contains(&|ty| *ty == Type::Timestamp) => Err(Error::unsupported(
                format_args!("nested timestamps when {OUTPUT_TIMESTAMP} is TIMESTAMP_MILLIS"),
            )),
            _ => Ok(item),
        };
        let items: Vec<_> = frame.columns.iter().map(Item::from).map(cut).try_collect()?;
        self.select(frame, items)
    }

    /// Under the policy `STRICT`, an insert may convert only what no value could lose by.
    pub fn check_insert(&self, table: &[String], columns: &[String], rows: &Frame) -> Result<()> {
        if !self.session.config().is(STORE_ASSIGNMENT, "STRICT") {
            return Ok(());
        }
        let targets = Resolver::new(self.job, false).named_table(table)?.fields();
        for (at, Field { ty: from, .. }) in rows.fields().iter().enumerate() {
            let target = match columns.get(at) {
                Some(name) => targets.iter().find(|own| self.settings.same_name(&own.name, name)),
                None => targets.get(at),
            };
            let Some(Field { name, ty: to, .. }) = target else { continue };
            let widens = is_lossless(from, to)
                || (from.is_integral() && to.is_floating())
                || (*from == Type::Date && is_timestamp(to))
                || (*to == Type::String && !from.is_nested());
            if !(widens || *from == Type::Null || from.as_nullable() == to.as_nullable()) {
                let (from, to) = (from.sql(), to.sql());
                let message = format!(
                    "Cannot safely cast `{name}` from {from} to {to}, as {STORE_ASSIGNMENT} is STRICT."
                );
                let condition = "INCOMPATIBLE_DATA_FOR_TABLE.CANNOT_SAFELY_CAST";
                return Err(Error::analysis(condition, message));
            }
        }
        Ok(())
    }

    /// Some switches bring back the wrong answers that Spark once gave to correlated subqueries.
    pub fn check_subquery(&self, plan: &LogicalPlan, is_scalar: bool) -> Result<()> {
        let count_bug = if is_scalar { CountBugInScalar } else { CountBugInExists };
        for switch in [count_bug, CountBugInSubquery, LimitBugInSubquery] {
            let affects = |node: &LogicalPlan| {
                let is_kind = match switch {
                    LimitBugInSubquery => matches!(node, LogicalPlan::Limit(_)),
                    _ => matches!(node, LogicalPlan::Aggregate(_)),
                };
                Ok(is_kind && !node.all_out_ref_exprs().is_empty())
            };
            if self.settings.switches.has(switch) && plan.exists(affects)? {
                self.settings.switches.refuse(switch, "this correlated subquery")?;
            }
        }
        Ok(())
    }
}

fn is_text(entry: &(Value, Value)) -> bool {
    matches!(entry, (Value::Str(_), Value::Str(_) | Value::Null))
}

fn is_timestamp(ty: &Type) -> bool {
    matches!(ty, Type::Timestamp | Type::TimestampNtz)
}

fn has_instants(field: &Field) -> bool {
    field.ty.contains(&|ty| *ty == Type::Timestamp)
}

fn has_metadata(field: &Field, text: &str) -> bool {
    field.metadata.as_ref().is_some_and(|json| json.contains(text))
}
