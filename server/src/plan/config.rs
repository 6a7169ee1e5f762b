//! A session's `spark.conf`.

use std::collections::BTreeMap;

use parking_lot::RwLock;

use crate::budget::PLANNING_SECONDS;
use crate::error::{Class, Error, Result};
use crate::files::OUTPUT_TIMESTAMP;
use crate::spark::settings::{Policy, Rebase, Settings};
use crate::spark::switch::{Switch, Switches};
use crate::spark::zone::{Zone, machine_zone};

const ANSI: &str = "spark.sql.ansi.enabled";
const CASE_SENSITIVE: &str = "spark.sql.caseSensitive";
const MAP_KEYS: &str = "spark.sql.mapKeyDedupPolicy";
const TIMESTAMP_TYPE: &str = "spark.sql.timestampType";
pub const TIME_ZONE: &str = "spark.sql.session.timeZone";
const DATETIME_IN_READ: &str = "spark.sql.parquet.datetimeRebaseModeInRead";
const DATETIME_IN_WRITE: &str = "spark.sql.parquet.datetimeRebaseModeInWrite";
const INT96_IN_READ: &str = "spark.sql.parquet.int96RebaseModeInRead";
const INT96_IN_WRITE: &str = "spark.sql.parquet.int96RebaseModeInWrite";
const TIME_PARSER: &str = "spark.sql.legacy.timeParserPolicy";
pub const STORE_ASSIGNMENT: &str = "spark.sql.storeAssignmentPolicy";
pub const DEFAULT_CATALOG: &str = "spark.sql.defaultCatalog";
pub const PIVOT_VALUES: &str = "spark.sql.pivotMaxValues";
pub const TRANSPOSE_VALUES: &str = "spark.sql.transposeMaxValues";
pub const RECURSION_LEVELS: &str = "spark.sql.cteRecursionLevelLimit";
pub const RECURSION_ROWS: &str = "spark.sql.cteRecursionRowLimit";

const BOOLEAN: &[&str] = &["true", "false"];
const POLICY: &[&str] = &["EXCEPTION", "CORRECTED", "LEGACY"];

/// Settings with the name that each had before. The new name wins when both are set.
const OLD_NAMES: &[(&str, &str)] = &[
    (DATETIME_IN_READ, "spark.sql.legacy.parquet.datetimeRebaseModeInRead"),
    (DATETIME_IN_WRITE, "spark.sql.legacy.parquet.datetimeRebaseModeInWrite"),
    (INT96_IN_READ, "spark.sql.legacy.parquet.int96RebaseModeInRead"),
    (INT96_IN_WRITE, "spark.sql.legacy.parquet.int96RebaseModeInWrite"),
];

/// Settings that the server reads: key, default, and the values allowed.
const CHOICES: &[(&str, &str, &[&str])] = &[
    (ANSI, "true", BOOLEAN),
    (CASE_SENSITIVE, "false", BOOLEAN),
    (MAP_KEYS, "EXCEPTION", &["EXCEPTION", "LAST_WIN"]),
    (TIMESTAMP_TYPE, "TIMESTAMP_LTZ", &["TIMESTAMP_LTZ", "TIMESTAMP_NTZ"]),
    ("spark.sql.sources.partitionOverwriteMode", "STATIC", &["STATIC", "DYNAMIC"]),
    (DATETIME_IN_READ, "CORRECTED", POLICY),
    (DATETIME_IN_WRITE, "CORRECTED", POLICY),
    (INT96_IN_READ, "CORRECTED", POLICY),
    (INT96_IN_WRITE, "CORRECTED", POLICY),
    (TIME_PARSER, "CORRECTED", POLICY),
    ("spark.sql.legacy.ctePrecedencePolicy", "CORRECTED", POLICY),
    (OUTPUT_TIMESTAMP, "INT96", &["INT96", "TIMESTAMP_MICROS", "TIMESTAMP_MILLIS"]),
    (STORE_ASSIGNMENT, "ANSI", &["ANSI", "LEGACY", "STRICT"]),
];

/// Limits that the server reads, which are whole numbers.
const LIMITS: &[&str] =
    &[PIVOT_VALUES, TRANSPOSE_VALUES, RECURSION_LEVELS, RECURSION_ROWS, PLANNING_SECONDS];

/// Spark's defaults for the other settings that clients and scripts read.
const DEFAULTS: &[(&str, &str)] = &[
    (DEFAULT_CATALOG, "spark_catalog"),
    (PIVOT_VALUES, "10000"),
    (PLANNING_SECONDS, "60"),
    (RECURSION_LEVELS, "100"),
    (RECURSION_ROWS, "1000000"),
    // Spark stops at 500.
    (TRANSPOSE_VALUES, "10000"),
    ("spark.connect.session.planCompression.defaultAlgorithm", "ZSTD"),
    ("spark.connect.session.planCompression.threshold", "10485760"),
    ("spark.python.sql.dataFrameDebugging.enabled", "true"),
    ("spark.sql.adaptive.enabled", "true"),
    ("spark.sql.autoBroadcastJoinThreshold", "10485760b"),
    ("spark.sql.connect.serverStacktrace.enabled", "false"),
    ("spark.sql.crossJoin.enabled", "true"),
    ("spark.sql.execution.arrow.maxRecordsPerBatch", "10000"),
    ("spark.sql.execution.arrow.pyspark.enabled", "true"),
    ("spark.sql.execution.arrow.pyspark.fallback.enabled", "true"),
    ("spark.sql.execution.arrow.pyspark.selfDestruct.enabled", "false"),
    ("spark.sql.execution.arrow.useLargeVarTypes", "false"),
    ("spark.sql.execution.pandas.convertToArrowArraySafely", "true"),
    ("spark.sql.execution.pandas.inferPandasDictAsMap", "false"),
    ("spark.sql.execution.pandas.structHandlingMode", "legacy"),
    ("spark.sql.execution.pyspark.binaryAsBytes", "true"),
    ("spark.sql.execution.pythonUDF.arrow.enabled", "true"),
    ("spark.sql.execution.pythonUDTF.arrow.enabled", "true"),
    ("spark.sql.pyspark.inferNestedDictAsStruct.enabled", "false"),
    ("spark.sql.pyspark.jvmStacktrace.enabled", "false"),
    ("spark.sql.pyspark.legacy.inferArrayTypeFromFirstElement.enabled", "false"),
    ("spark.sql.pyspark.legacy.inferMapTypeFromFirstPair.enabled", "false"),
    ("spark.sql.pyspark.plotting.max_rows", "1000"),
    ("spark.sql.repl.eagerEval.enabled", "false"),
    ("spark.sql.repl.eagerEval.maxNumRows", "20"),
    ("spark.sql.repl.eagerEval.truncate", "20"),
    ("spark.sql.retainGroupColumns", "true"),
    ("spark.sql.session.localRelationBatchOfChunksSizeBytes", "1073741824"),
    ("spark.sql.session.localRelationCacheThreshold", "1048576"),
    ("spark.sql.session.localRelationChunkSizeBytes", "16777216"),
    ("spark.sql.session.localRelationChunkSizeRows", "10000"),
    ("spark.sql.session.localRelationSizeLimit", "3221225472"),
    ("spark.sql.shuffle.partitions", "200"),
    ("spark.sql.sources.default", "parquet"),
    ("spark.sql.stackTracesInDataFrameContext", "1"),
];

#[derive(Default)]
pub struct Config {
    values: RwLock<BTreeMap<String, String>>,
}

impl Config {
    pub fn set(&self, key: impl Into<String>, value: impl Into<String>) -> Result<()> {
        let (key, value) = (key.into(), value.into());
        check(&key, value.trim())?;
        self.values.write().insert(key, value);
        Ok(())
    }

    /// The value that was set, or else the default.
    pub fn get(&self, key: &str) -> Option<String> {
        let values = self.values.read();
        let old = || values.get(OLD_NAMES.iter().find(|(new, _)| *new == key)?.1);
        values.get(key).or_else(old).cloned().or_else(|| default(key))
    }

    pub fn unset(&self, key: &str) -> Result<()> {
        self.values.write().remove(key);
        Ok(())
    }

    /// The values that were set.
    pub fn all(&self) -> Vec<(String, String)> {
        self.values.read().clone().into_iter().collect()
    }

    pub fn is_modifiable(&self, key: &str) -> bool {
        default(key).is_some()
    }

    pub fn is(&self, key: &str, value: &str) -> bool {
        self.get(key).is_some_and(|set| set.trim().eq_ignore_ascii_case(value))
    }

    /// One of the `LIMITS`. A negative one is no limit.
    pub fn limit(&self, key: &str) -> usize {
        let number = self.get(key).and_then(|value| value.trim().parse().ok());
        number.unwrap_or(i32::MAX as usize)
    }

    pub fn switches(&self) -> Switches {
        let values = self.values.read();
        let changed = Switch::ALL.iter().filter(|(_, key, default)| {
            values.get(*key).is_some_and(|value| !value.trim().eq_ignore_ascii_case(default))
        });
        // As in Spark, these two count only in ANSI mode.
        let ansi = values.get(ANSI).is_none_or(|value| value.trim().eq_ignore_ascii_case("true"));
        let counts = |switch: &Switch| {
            ansi || !matches!(switch, Switch::DoubleQuotedNames | Switch::CommaAfterJoin)
        };
        changed.map(|(switch, ..)| *switch).filter(counts).collect()
    }

    fn policy(&self, key: &str) -> Policy {
        let named = Policy::NAMED.iter().find(|(name, _)| self.is(key, name));
        named.map(|(_, policy)| *policy).unwrap_or_default()
    }

    pub fn settings(&self) -> Result<Settings> {
        let rebase =
            |datetime, int96| Rebase { datetime: self.policy(datetime), int96: self.policy(int96) };
        Ok(Settings {
            ansi: self.is(ANSI, "true"),
            case_sensitive: self.is(CASE_SENSITIVE, "true"),
            prefer_ntz: self.is(TIMESTAMP_TYPE, "TIMESTAMP_NTZ"),
            last_map_key_wins: self.is(MAP_KEYS, "LAST_WIN"),
            zone: self.get(TIME_ZONE).unwrap_or_default().trim().parse()?,
            rebase_in_read: rebase(DATETIME_IN_READ, INT96_IN_READ),
            rebase_in_write: rebase(DATETIME_IN_WRITE, INT96_IN_WRITE),
            time_parser: self.policy(TIME_PARSER),
            switches: self.switches(),
            ..Settings::default()
        })
    }
}

fn default(key: &str) -> Option<String> {
    // As in Spark, a session starts in the time zone of the server's machine.
    if key == TIME_ZONE {
        return Some(machine_zone().to_owned());
    }
    let choices = CHOICES.iter().map(|(key, default, _)| (*key, *default));
    let switches = Switch::ALL.iter().map(|(_, key, default)| (*key, *default));
    let mut all = choices.chain(switches).chain(DEFAULTS.iter().copied());
    all.find(|(known, _)| *known == key).map(|(_, default)| default.to_owned())
}

fn check(key: &str, value: &str) -> Result<()> {
    let invalid = |condition, expected: &str| {
        let message = format!("The value '{value}' in the config \"{key}\" is invalid. {expected}");
        Err(Error::new(Class::IllegalArgument, condition, message))
    };
    if key == TIME_ZONE && value.parse::<Zone>().is_err() {
        return invalid("INVALID_CONF_VALUE.TIME_ZONE", "Cannot resolve the given timezone.");
    }
    let name = OLD_NAMES.iter().find(|(_, old)| *old == key).map_or(key, |(new, _)| new);
    let is_flag = Switch::ALL.iter().any(|(_, own, usual)| *own == key && BOOLEAN.contains(usual));
    let choices = CHOICES.iter().find(|(known, ..)| *known == name).map(|(.., allowed)| *allowed);
    if let Some(allowed) = choices.or(is_flag.then_some(BOOLEAN))
        && !allowed.iter().any(|choice| choice.eq_ignore_ascii_case(value))
    {
        let condition = match allowed == BOOLEAN {
            true => "INVALID_CONF_VALUE.TYPE_MISMATCH",
            false => "INVALID_CONF_VALUE.OUT_OF_RANGE_OF_OPTIONS",
        };
        return invalid(condition, &format!("It should be one of {}.", allowed.join(", ")));
    }
    if LIMITS.contains(&key) && value.parse::<i32>().is_err() {
        return invalid("INVALID_CONF_VALUE.TYPE_MISMATCH", "It should be a whole number.");
    }
    Ok(())
}
