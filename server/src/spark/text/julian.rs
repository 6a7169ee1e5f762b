//! Spark 2's calendar over days since 1970-01-01: Julian up to October 4, 1582, and Gregorian from
//! the next day, October 15.

use super::calendar;

/// October 15, 1582.
const REFORM: i64 = -141_427;
/// From the Julian 0000-03-01 to 1970-01-01.
const DAYS_BEFORE_1970: i64 = 719_470;
const DAYS_PER_4_YEARS: i64 = 1461;

/// The year, the month (1 to 12) and the day of the month.
pub fn civil(days: i64) -> (i64, i64, i64) {
    if days >= REFORM {
        return calendar::civil(days);
    }
    let days = days + DAYS_BEFORE_1970;
    let year = (4 * days + 3).div_euclid(DAYS_PER_4_YEARS);
    let day = days - (DAYS_PER_4_YEARS * year).div_euclid(4);
    let from_march = (5 * day + 2) / 153;
    let month = (from_march + 2) % 12 + 1;
    (year + i64::from(month <= 2), month, day - (153 * from_march + 2) / 5 + 1)
}

/// A day past the end of its month is in a later one.
pub fn days(year: i64, month: i64, day: i64) -> i64 {
    let year = year - i64::from(month <= 2);
    let in_year = (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
    let julian = (DAYS_PER_4_YEARS * year).div_euclid(4) + in_year - DAYS_BEFORE_1970;
    let gregorian = julian + 2 - year.div_euclid(100) + year.div_euclid(400);
    if gregorian >= REFORM { gregorian } else { julian }
}

/// The Gregorian day that has the same year, month and day, if a `DATE` can hold it.
pub fn to_gregorian(days: i64) -> Option<i64> {
    let (year, month, day) = civil(days);
    Some(calendar::days(year, month, 1)? + day - 1)
}

/// The reverse. The ten days that the reform dropped become the day after them.
pub fn from_gregorian(gregorian: i64) -> i64 {
    if gregorian >= REFORM - 10 {
        return gregorian.max(REFORM);
    }
    let (year, month, day) = calendar::civil(gregorian);
    days(year, month, day)
}
