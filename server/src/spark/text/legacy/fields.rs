//! The fields of Java's `GregorianCalendar`: from a reading to each, and from some to a reading.
//!
//! A reading here counts real days, so its date is Julian before October 15, 1582. Spark keeps the
//! year, month and day of such a date, and so shifts the count.

use crate::spark::text::pattern::{MONTHS, WEEKDAYS};
use crate::spark::text::{calendar, julian};

pub const SECONDS_PER_DAY: i64 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Era,
    Year,
    /// The year in which the week ends.
    WeekYear,
    Month,
    WeekOfYear,
    WeekOfMonth,
    DayOfYear,
    Day,
    /// 2 for the second Tuesday of its month.
    WeekdayInMonth,
    /// From 1 for Monday.
    Weekday,
    HalfDay,
    Hour,
    /// From 1 to 24.
    ClockHour,
    HourOfHalf,
    /// From 1 to 12.
    ClockHourOfHalf,
    Minute,
    Second,
    /// The part of a second.
    Tick,
}

use Field::*;

impl Field {
    /// The full names of its values, and the value of the first.
    pub fn names(self) -> (&'static [&'static str], i64) {
        match self {
            Era => (&["BC", "AD"], 0),
            HalfDay => (&["AM", "PM"], 0),
            Weekday => (WEEKDAYS, 1),
            _ => (MONTHS, 1),
        }
    }

    /// Its value at a reading, given in seconds.
    pub fn at(self, reading: i64) -> i64 {
        let (days, time) =
            (reading.div_euclid(SECONDS_PER_DAY), reading.rem_euclid(SECONDS_PER_DAY));
        let ((year, month, day), hour) = (julian::civil(days), time / 3600);
        let saturday = sunday_of(days) + 6;
        let week_year = || julian::civil(saturday).0;
        match self {
            Era => i64::from(year > 0),
            Year if year <= 0 => 1 - year,
            Year => year,
            WeekYear => week_year(),
            Month => month,
            WeekOfYear => (saturday - julian::days(week_year(), 1, 1)) / 7 + 1,
            WeekOfMonth => (saturday - julian::days(year, month, 1)) / 7 + 1,
            DayOfYear => days - julian::days(year, 1, 1) + 1,
            Day => day,
            WeekdayInMonth => (day - 1) / 7 + 1,
            Weekday => calendar::weekday(days) + 1,
            HalfDay => hour / 12,
            Hour => hour,
            ClockHour => (hour + 23) % 24 + 1,
            HourOfHalf => hour % 12,
            ClockHourOfHalf => (hour + 11) % 12 + 1,
            Minute => time / 60 % 60,
            Second => time % 60,
            Tick => 0,
        }
    }
}

fn sunday_of(days: i64) -> i64 {
    days - (calendar::weekday(days) + 1) % 7
}

/// The fields that a text gave, in its order. Where two ways lead to a day or an hour, the one
/// that was completed later counts.
#[derive(Default)]
pub struct Given(Vec<(Field, i64)>);

impl Given {
    pub fn set(&mut self, field: Field, value: i64) {
        self.0.retain(|(earlier, _)| *earlier != field);
        self.0.push((field, value));
    }

    pub fn get(&self, field: Field) -> Option<i64> {
        self.place(field).map(|place| self.0[place].1)
    }

    fn place(&self, field: Field) -> Option<usize> {
        self.0.iter().position(|(own, _)| *own == field)
    }

    /// Where the later of two fields is, if both are given.
    fn place_of_both(&self, a: Field, b: Field) -> Option<usize> {
        Some(self.place(a)?.max(self.place(b)?))
    }

    fn counts_weeks(&self) -> bool {
        self.place(WeekYear) > self.place(Year)
    }

    /// The reading in seconds. A field past its range carries over into the next.
    pub fn reading(&self) -> i64 {
        let or_zero = |field| self.get(field).unwrap_or(0);
        let hour = match self.get(Hour) {
            Some(hour) if self.place(Hour) > self.place_of_both(HourOfHalf, HalfDay) => hour,
            _ => or_zero(HalfDay) * 12 + or_zero(HourOfHalf),
        };
        self.days() * SECONDS_PER_DAY + hour * 3600 + or_zero(Minute) * 60 + or_zero(Second)
    }

    /// Whether no field was past its range, and none contradicts another.
    pub fn agrees_with(&self, reading: i64) -> bool {
        self.0.iter().all(|&(field, value)| match field {
            Tick => (0..1000).contains(&value),
            Year | Month | Day if self.counts_weeks() => true,
            WeekYear if !self.counts_weeks() => true,
            _ => field.at(reading) == value,
        })
    }

    fn days(&self) -> i64 {
        let number = |field| self.get(field).unwrap_or(1);
        let after_sunday = self.get(Weekday).unwrap_or(0).rem_euclid(7);
        let in_week = |first, field| sunday_of(first) + (number(field) - 1) * 7 + after_sunday;
        if self.counts_weeks() {
            return in_week(julian::days(number(WeekYear), 1, 1), WeekOfYear);
        }
        let year = self.get(Year).unwrap_or(1970);
        let year = if number(Era) == 0 { 1 - year } else { year };
        let months = year * 12 + number(Month) - 1;
        let in_month = |day| julian::days(months.div_euclid(12), months.rem_euclid(12) + 1, day);
        match self.leading_field() {
            DayOfYear => julian::days(year, 1, 1) + number(DayOfYear) - 1,
            WeekOfYear => in_week(julian::days(year, 1, 1), WeekOfYear),
            WeekOfMonth => in_week(in_month(1), WeekOfMonth),
            WeekdayInMonth => {
                let last = in_month(1) + number(WeekdayInMonth) * 7 - 1;
                sunday_of(last - after_sunday) + after_sunday
            }
            _ => in_month(number(Day)),
        }
    }

    /// The field that chooses the day.
    fn leading_field(&self) -> Field {
        let weeks = [WeekOfYear, WeekOfMonth, WeekdayInMonth];
        let complete = weeks.map(|week| (self.place_of_both(week, Weekday), week));
        let complete =
            complete.into_iter().chain([Day, DayOfYear].map(|day| (self.place(day), day)));
        let partial = weeks.map(|week| (self.place(week), week));
        let latest = |places: Vec<(Option<usize>, Field)>| {
            let given = places.into_iter().filter(|(place, _)| place.is_some());
            given.max_by_key(|(place, _)| *place).map(|(_, field)| field)
        };
        let found = latest(complete.collect()).or_else(|| latest(partial.into()));
        found.or(self.get(Weekday).map(|_| WeekdayInMonth)).unwrap_or(Day)
    }
}
