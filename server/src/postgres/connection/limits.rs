//! The limits that a DBA has set for a session.

use std::time::Duration;

use super::Row;

/// The select list that [`Limits::parse`] takes.
pub const COLUMNS: &str = "pg_catalog.current_setting('statement_timeout'), \
                           pg_catalog.current_setting('lock_timeout'), \
                           pg_catalog.current_setting('temp_file_limit')";

#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub has_temp_file_limit: bool,
}

impl Limits {
    /// From the first cells of a row.
    pub fn parse(row: &Row) -> Self {
        let cell = |index: usize| row.get(index)?.as_deref();
        Self {
            statement_timeout: cell(0).and_then(duration),
            lock_timeout: cell(1).and_then(duration),
            has_temp_file_limit: cell(2).is_some_and(|size| size != "-1"),
        }
    }
}

/// PostgreSQL shows a time as a whole number of its largest exact unit, and no limit as `0`.
fn duration(shown: &str) -> Option<Duration> {
    let (count, unit) = shown.split_at_checked(shown.find(char::is_alphabetic)?)?;
    let millis = match unit {
        "ms" => 1,
        "s" => 1_000,
        "min" => 60_000,
        "h" => 3_600_000,
        "d" => 86_400_000,
        _ => return None,
    };
    Duration::from_millis(millis).checked_mul(count.parse().ok()?)
}
