//! The proleptic Gregorian calendar over days since 1970-01-01. Spark's dates reach millions of
//! years, well past the range of `chrono`.

const DAYS_PER_400_YEARS: i64 = 146_097;
/// From 0000-03-01 to 1970-01-01. Counting years from March puts the leap day last.
const DAYS_BEFORE_1970: i64 = 719_468;

pub fn is_leap(year: i64) -> bool {
    year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)
}

pub fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 => 28 + i64::from(is_leap(year)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// The year, the month (1 to 12) and the day of the month.
pub fn civil(days: i64) -> (i64, i64, i64) {
    let days = days + DAYS_BEFORE_1970;
    let (era, day) = (days.div_euclid(DAYS_PER_400_YEARS), days.rem_euclid(DAYS_PER_400_YEARS));
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (365 * year + year / 4 - year / 100);
    let from_march = (5 * day + 2) / 153;
    let month = (from_march + 2) % 12 + 1;
    (era * 400 + year + i64::from(month <= 2), month, day - (153 * from_march + 2) / 5 + 1)
}

/// Days since 1970-01-01, or `None` when there is no such date or a `DATE` cannot hold it.
pub fn days(year: i64, month: i64, day: i64) -> Option<i64> {
    i32::try_from(year).ok()?;
    if !(1..=12).contains(&month) || !(1..=days_in_month(year, month)).contains(&day) {
        return None;
    }
    let year = year - i64::from(month <= 2);
    let (era, year) = (year.div_euclid(400), year.rem_euclid(400));
    let day = 365 * year + year / 4 - year / 100 + (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
    i32::try_from(era * DAYS_PER_400_YEARS + day - DAYS_BEFORE_1970).ok().map(i64::from)
}

/// From 0 for Monday to 6 for Sunday.
pub fn weekday(days: i64) -> i64 {
    (days + 3).rem_euclid(7)
}

/// From 1 for the first of January.
pub fn day_of_year(days: i64) -> i64 {
    let (year, month, day) = civil(days);
    (1..month).map(|earlier| days_in_month(year, earlier)).sum::<i64>() + day
}

/// The same day of a later or earlier month, or that month's last day if it is shorter.
pub fn add_months(date: i64, months: i64) -> Option<i64> {
    let (year, month, day) = civil(date);
    let total = (year * 12 + month - 1).checked_add(months)?;
    let (year, month) = (total.div_euclid(12), total.rem_euclid(12) + 1);
    days(year, month, day.min(days_in_month(year, month)))
}

#[cfg(test)]
mod tests {
    use chrono::{Datelike, NaiveDate};

    #[test]
    fn agrees_with_chrono_and_round_trips_beyond_it() {
        for day in (i32::MIN..=i32::MAX).step_by(99_991) {
            let (year, month, of_month) = super::civil(day.into());
            assert_eq!(super::days(year, month, of_month), Some(day.into()));
            if let Some(date) = NaiveDate::from_epoch_days(day) {
                let expected = (date.year().into(), date.month().into(), date.day().into());
                assert_eq!((year, month, of_month), expected);
            }
        }
    }
}
