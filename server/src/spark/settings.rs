//! The session settings that change what an expression means, fixed for the length of a query.

use serde::{Deserialize, Serialize};

use super::switch::{Switch, Switches};
use super::types::Type;
use super::zone::Zone;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Settings {
    /// `spark.sql.ansi.enabled`
    pub ansi: bool,
    /// `spark.sql.caseSensitive`
    pub case_sensitive: bool,
    /// `spark.sql.timestampType` is `TIMESTAMP_NTZ`.
    pub prefer_ntz: bool,
    /// `spark.sql.mapKeyDedupPolicy` is `LAST_WIN`.
    pub last_map_key_wins: bool,
    /// `spark.sql.session.timeZone`
    pub zone: Zone,
    /// `spark.sql.parquet.datetimeRebaseModeInRead` and `int96RebaseModeInRead`
    pub rebase_in_read: Rebase,
    /// `spark.sql.parquet.datetimeRebaseModeInWrite` and `int96RebaseModeInWrite`
    pub rebase_in_write: Rebase,
    /// `spark.sql.legacy.timeParserPolicy`
    pub time_parser: Policy,
    pub switches: Switches,
    /// When the query began, in microseconds since 1970.
    pub now: i64,
    /// For a random function that is given no seed. Each call has its own.
    pub seed: i64,
}

/// Whether to do as Spark 2 did, where Spark 3 changed an answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Policy {
    /// Fail where the two differ.
    Exception,
    #[default]
    Corrected,
    Legacy,
}

impl Policy {
    pub const NAMED: &[(&str, Self)] =
        &[("EXCEPTION", Self::Exception), ("CORRECTED", Self::Corrected), ("LEGACY", Self::Legacy)];
}

/// The calendar of old dates and times in Parquet. Spark 2's is Julian before October 1582.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rebase {
    pub datetime: Policy,
    pub int96: Policy,
}

impl Settings {
    /// Whether two identifiers name the same thing.
    pub fn same_name(&self, a: &str, b: &str) -> bool {
        fn folded(name: &str) -> impl Iterator<Item = char> {
            name.chars().flat_map(char::to_lowercase)
        }
        match (self.case_sensitive, a.is_ascii() && b.is_ascii()) {
            (true, _) => a == b,
            (false, true) => a.eq_ignore_ascii_case(b),
            (false, false) => folded(a).eq(folded(b)),
        }
    }

    /// What `array()` and `map()` hold.
    pub fn empty_element_type(&self) -> Type {
        if self.switches.has(Switch::EmptyCollectionOfStrings) { Type::String } else { Type::Null }
    }

    /// What a plain `TIMESTAMP` means.
    pub fn timestamp_type(&self) -> Type {
        if self.prefer_ntz { Type::TimestampNtz } else { Type::Timestamp }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ansi: true,
            case_sensitive: false,
            prefer_ntz: false,
            last_map_key_wins: false,
            zone: Zone::UTC,
            rebase_in_read: Rebase::default(),
            rebase_in_write: Rebase::default(),
            time_parser: Policy::default(),
            switches: Switches::default(),
            seed: rand::random(),
            now: chrono::Utc::now().timestamp_micros(),
        }
    }
}
