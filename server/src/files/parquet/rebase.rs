//! Early dates and timestamps between our calendar and that of Spark 2, so that each keeps its year,
//! month, day and time of day.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Date32Type, TimeUnit, TimestampMicrosecondType};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use datafusion::parquet::file::metadata::KeyValue;
use itertools::Itertools;

use super::schema::{SPARK_SCHEMA, entry};
use crate::error::{Class, Error, Result};
use crate::spark::SPARK_VERSION;
use crate::spark::settings::{Policy, Rebase};
use crate::spark::text::julian;
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone, machine_zone};

/// 1582-10-15 and 1900-01-01. From then on, old and new versions of Spark agree.
const FIRST_AGREED_DAY: i32 = -141_427;
const FIRST_AGREED_MICROS: i64 = -2_208_988_800_000_000;
const EARLY: &str = "dates before 1582-10-15 or timestamps before 1900";

/// Entries of the footer.
const VERSION: &str = "org.apache.spark.version";
const ZONE: &str = "org.apache.spark.timeZone";
const LEGACY_DATETIME: &str = "org.apache.spark.legacyDateTime";
const LEGACY_INT96: &str = "org.apache.spark.legacyINT96";

/// How one file counts time.
pub struct Calendar {
    pub modes: Rebase,
    /// The writer's. One that is unknown here is an error only once a value needs it.
    zone: Result<Zone>,
}

impl Calendar {
    /// `stated` counts only for a file that does not say who wrote it.
    pub fn of(footer: &ArrowReaderMetadata, stated: Rebase) -> Self {
        let writer = footer.metadata().file_metadata().created_by().unwrap_or_default();
        // Our first release left Spark's schema in its files, but no version.
        let is_ours = writer.starts_with("parquet-rs") && entry(footer, SPARK_SCHEMA).is_some();
        let modes = match entry(footer, VERSION).or(is_ours.then_some(SPARK_VERSION)) {
            Some(version) => {
                let mut numbers = version.split('.').map_while(|part| part.parse::<u32>().ok());
                let version = numbers.next_tuple().unwrap_or((u32::MAX, 0));
                let mode = |since, mark| match version < since || entry(footer, mark).is_some() {
                    true => Policy::Legacy,
                    false => Policy::Corrected,
                };
                Rebase {
                    datetime: mode((3, 0), LEGACY_DATETIME),
                    int96: mode((3, 1), LEGACY_INT96),
                }
            }
            None => stated,
        };
        let name = entry(footer, ZONE).unwrap_or(machine_zone());
        // Spark converts in UTC when the zone is an offset that Java's old classes cannot parse.
        let zone = name.parse().map(|zone| match zone {
            Zone::Fixed(_) if !name.starts_with("GMT") => Zone::UTC,
            zone => zone,
        });
        Self { modes, zone }
    }

    /// Dates or timestamps in microseconds, from the file's calendar to ours.
    pub fn read(&self, array: ArrayRef, is_int96: bool, column: &str) -> Result<ArrayRef> {
        let (mode, option) = match is_int96 {
            true => (self.modes.int96, "int96RebaseMode"),
            false => (self.modes.datetime, "datetimeRebaseMode"),
        };
        match mode {
            Policy::Legacy if has_early(&array) => {
                convert(&array, &self.zone, julian::to_gregorian, instant_from_legacy, column)
            }
            Policy::Exception if has_early(&array) => Err(Error::new(
                Class::Upgrade,
                "INCONSISTENT_BEHAVIOR_CROSS_VERSION.READ_ANCIENT_DATETIME",
                format!(
                    "Column `{column}` has {EARLY}, and the file does not say in which calendar. \
                     Set the option `{option}` to LEGACY if Spark 2 or an old Hive wrote it, or \
                     else to CORRECTED."
                ),
            )),
            _ => Ok(array),
        }
    }
}

/// How the files of a write count time.
pub struct WrittenCalendar {
    modes: Rebase,
    /// Timestamps follow the mode for INT96, as they do where Spark stores them so.
    follows_int96: bool,
    /// One mark in the footer covers dates and 64-bit timestamps, so both are converted or neither.
    is_legacy: bool,
    zone: Zone,
}

impl WrittenCalendar {
    pub fn new(modes: Rebase, follows_int96: bool, has_timestamps: bool, zone: Zone) -> Self {
        let is_legacy = modes.datetime == Policy::Legacy
            || has_timestamps && follows_int96 && modes.int96 == Policy::Legacy;
        let zone = if matches!(zone, Zone::Fixed(_)) { Zone::UTC } else { zone };
        Self { modes, follows_int96, is_legacy, zone }
    }

    /// What tells a reader the calendar, whatever its own settings are.
    pub fn marks(&self) -> Vec<KeyValue> {
        let mut marks = vec![(VERSION, SPARK_VERSION.to_owned())];
        if self.is_legacy {
            marks.extend([(LEGACY_DATETIME, String::new()), (ZONE, self.zone.to_string())]);
        }
        marks.into_iter().map(|(key, value)| KeyValue::new(key.to_owned(), value)).collect()
    }

    pub fn changes_nothing(&self) -> bool {
        self.modes == Rebase::default()
    }

    pub fn write(&self, array: ArrayRef, column: &str) -> Result<ArrayRef> {
        let (mode, setting) = match array.data_type() {
            DataType::Timestamp(..) if self.follows_int96 => (self.modes.int96, "int96"),
            _ => (self.modes.datetime, "datetime"),
        };
        match mode {
            Policy::Exception if has_early(&array) => Err(Error::new(
                Class::Upgrade,
                "INCONSISTENT_BEHAVIOR_CROSS_VERSION.WRITE_ANCIENT_DATETIME",
                format!(
                    "Column `{column}` has {EARLY}, which Spark 2 reads in another calendar. Set \
                     \"spark.sql.parquet.{setting}RebaseModeInWrite\" to \"LEGACY\" to write them \
                     for it, or else to \"CORRECTED\"."
                ),
            )),
            _ if self.is_legacy && has_early(&array) => {
                let day = |day| Some(julian::from_gregorian(day));
                convert(&array, &Ok(self.zone), day, instant_to_legacy, column)
            }
            _ => Ok(array),
        }
    }
}

/// Statistics of stored values as bounds on those that are read. The conversion does not keep the
/// order of early values, so an early minimum says nothing, and an early maximum little.
pub fn bound(array: ArrayRef, is_upper: bool) -> ArrayRef {
    if let Some(days) = array.as_primitive_opt::<Date32Type>() {
        return Arc::new(days.unary_opt::<_, Date32Type>(|day| match is_upper {
            true => Some(day.max(FIRST_AGREED_DAY)),
            false => (day >= FIRST_AGREED_DAY).then_some(day),
        }));
    }
    let Some(instants) = array.as_primitive_opt::<TimestampMicrosecondType>() else { return array };
    let bounds = instants.unary_opt::<_, TimestampMicrosecondType>(|at| match is_upper {
        true => Some(at.max(FIRST_AGREED_MICROS + 2 * MICROS_PER_DAY)),
        false => (at >= FIRST_AGREED_MICROS).then_some(at),
    });
    Arc::new(bounds.with_data_type(array.data_type().clone()))
}

/// A timestamp with no zone came after Spark 2, and is never converted.
fn has_early(array: &ArrayRef) -> bool {
    match array.data_type() {
        DataType::Date32 => arrow::compute::min(array.as_primitive::<Date32Type>())
            .is_some_and(|day| day < FIRST_AGREED_DAY),
        DataType::Timestamp(TimeUnit::Microsecond, Some(_)) => {
            arrow::compute::min(array.as_primitive::<TimestampMicrosecondType>())
                .is_some_and(|at| at < FIRST_AGREED_MICROS)
        }
        _ => false,
    }
}

fn convert(
    array: &ArrayRef,
    zone: &Result<Zone>,
    day: fn(i64) -> Option<i64>,
    instant: fn(i64, Zone, i64) -> Option<i64>,
    column: &str,
) -> Result<ArrayRef> {
    let too_early = || {
        let message = format!("Column `{column}` has a value too early for the other calendar.");
        Error::runtime("DATETIME_OVERFLOW", message)
    };
    if let Some(days) = array.as_primitive_opt::<Date32Type>() {
        let one = |own: i32| match own < FIRST_AGREED_DAY {
            true => day(own.into()).and_then(|day| day.try_into().ok()).ok_or_else(too_early),
            false => Ok(own),
        };
        return Ok(Arc::new(days.try_unary::<_, Date32Type, _>(one)?));
    }
    let zone = zone.clone()?;
    let offset = standard_offset(zone);
    let one = |own: i64| match own < FIRST_AGREED_MICROS {
        true => instant(own, zone, offset).ok_or_else(too_early),
        false => Ok(own),
    };
    let instants = array.as_primitive::<TimestampMicrosecondType>();
    let instants = instants.try_unary::<_, TimestampMicrosecondType, _>(one)?;
    Ok(Arc::new(instants.with_data_type(array.data_type().clone())))
}

/// Spark 2 knows no history of a zone before 1900, and takes its standard offset. Later versions
/// convert by tables that hold the offsets of 2022, when Morocco had that offset only in April.
fn standard_offset(zone: Zone) -> i64 {
    let [january, april, july] =
        [19_003, 19_097, 19_185].map(|day| zone.offset_at(day * MICROS_PER_DAY));
    i64::from(january.min(april).min(july)) * MICROS_PER_SECOND
}

fn with_day(local: i64, day: impl Fn(i64) -> Option<i64>) -> Option<i64> {
    let midnight = day(local.div_euclid(MICROS_PER_DAY))?.checked_mul(MICROS_PER_DAY)?;
    midnight.checked_add(local.rem_euclid(MICROS_PER_DAY))
}

fn instant_from_legacy(stored: i64, zone: Zone, offset: i64) -> Option<i64> {
    let local = with_day(stored.checked_add(offset)?, julian::to_gregorian)?;
    // Of a reading that occurs twice, Spark takes the second.
    let later = zone.offset_at(zone.to_instant(local).saturating_add(MICROS_PER_DAY));
    Some(zone.to_instant_keeping(local, later))
}

fn instant_to_legacy(instant: i64, zone: Zone, offset: i64) -> Option<i64> {
    let local = with_day(zone.to_local(instant), |day| Some(julian::from_gregorian(day)))?;
    let stored = local.checked_sub(offset)?;
    // From 1900 on, readers take a value as it is.
    Some(if stored < FIRST_AGREED_MICROS { stored } else { instant })
}
