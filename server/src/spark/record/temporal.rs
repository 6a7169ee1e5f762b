//! Dates and times in JSON and CSV: `dateFormat`, its kin, and `timeZone`.

use super::{DISPUTED, Options};
use crate::error::Result;
use crate::spark::cast::{Mode, cast_value};
use crate::spark::settings::{Policy, Settings};
use crate::spark::switch::Switch;
use crate::spark::text::formatter::Formatter;
use crate::spark::text::legacy::Flavor;
use crate::spark::text::number::{write_decimal, write_digits, write_plain_float};
use crate::spark::text::pattern::Pattern;
use crate::spark::text::{self, datetime};
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

/// The patterns that Spark 2 used when none was given.
const OLD_DATE: &str = "yyyy-MM-dd";
const OLD_TIMESTAMP: &str = "yyyy-MM-dd'T'HH:mm:ss.SSSXXX";

pub struct Temporal {
    pub zone: Zone,
    date: Option<Formatter>,
    timestamp: Option<Formatter>,
    local: Option<Pattern>,
    time: Option<Pattern>,
    /// Whether text that does not match its pattern may still be read as `CAST` reads it.
    fallback: bool,
    settings: Settings,
}

impl Temporal {
    pub const PLAIN: &str = "0123456789+-.:TZ";

    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        options.only("locale", &["en-US", "en", "US"])?;
        let (policy, is_legacy) = (settings.time_parser, settings.time_parser == Policy::Legacy);
        let pattern = |name| options.get(name).map(Pattern::new).transpose();
        let formatter = |name, old| {
            let text = options.get(name).or(is_legacy.then_some(old));
            text.map(|text| Formatter::new(text, policy, Flavor::Fast, Pattern::new)).transpose()
        };
        Ok(Self {
            zone: options.zone(settings)?,
            date: formatter("dateFormat", OLD_DATE)?,
            timestamp: formatter("timestampFormat", OLD_TIMESTAMP)?,
            local: pattern("timestampNTZFormat")?,
            time: pattern("timeFormat")?,
            fallback: options.flag("enableDateTimeParsingFallback", is_legacy)?,
            settings: *settings,
        })
    }

    /// Reads a date, a time or an interval.
    pub fn parse(&self, text: &str, ty: &Type) -> Option<Value> {
        self.by_pattern(text, ty).or_else(|| {
            let may_fall_back = self.fallback && matches!(ty, Type::Date | Type::Timestamp);
            may_fall_back.then(|| self.as_cast(&text.replacen("GMT", "", 1), ty))?
        })
    }

    fn by_pattern(&self, text: &str, ty: &Type) -> Option<Value> {
        let (zone, now) = (self.zone, self.settings.now);
        let matched = match (ty, &self.date, &self.timestamp, &self.local) {
            (Type::Date, Some(pattern), ..) => pattern.parse_date(text, zone, now),
            (Type::Timestamp, _, Some(pattern), _) => pattern.parse_timestamp(text, zone, now),
            (Type::TimestampNtz, .., Some(pattern)) => pattern.parse_timestamp_ntz(text),
            (Type::Time(_), ..) if let Some(pattern) = &self.time => {
                pattern.parse_time(text).map(|micros| micros * 1000)
            }
            _ => return self.as_cast(text, ty),
        };
        matched.map(Value::Int)
    }

    fn as_cast(&self, text: &str, ty: &Type) -> Option<Value> {
        match ty {
            Type::Date => datetime::parse_date(text).map(Value::Int),
            Type::Timestamp => datetime::parse_timestamp(text, self.zone).map(Value::Int),
            Type::TimestampNtz if datetime::has_zone(text) => None,
            _ => cast_value(&text.into(), &Type::String, ty, Mode::Ansi, self.zone).ok(),
        }
    }

    /// For text that was not read: the cause that fails its query in every mode, if the policy is
    /// `EXCEPTION` and Spark 2 would have read it.
    pub fn dispute(&self, text: &str, ty: &Type) -> Option<String> {
        (self.settings.time_parser == Policy::Exception).then_some(())?;
        let (stated, usual) = match ty {
            Type::Date => (&self.date, OLD_DATE),
            Type::Timestamp => (&self.timestamp, "yyyy-MM-dd HH:mm:ss"),
            _ => return None,
        };
        let usual = || Formatter::new(usual, Policy::Exception, Flavor::Fast, Pattern::new).ok();
        let pattern = stated.clone().or_else(usual)?;
        pattern.is_disputed(text, self.zone, self.settings.now).then(|| format!("{DISPUTED}{text}"))
    }

    /// Inference takes only whole dates, where reading also takes `2024-1`. Spark 2 inferred none.
    pub fn is_date(&self, text: &str) -> bool {
        match &self.date {
            Some(Formatter::Legacy(_)) => false,
            Some(_) => self.by_pattern(text, &Type::Date).is_some(),
            None if datetime::parse_whole_date(text).is_some() => true,
            None => {
                datetime::parse_date(text).is_some_and(|day| datetime::format_date(day) == text)
            }
        }
    }

    /// The kind of timestamp that the text is inferred to be.
    pub fn timestamp_type(&self, text: &str) -> Option<Type> {
        let kinds = self.settings.prefer_ntz.then_some(Type::TimestampNtz).into_iter();
        kinds.chain([Type::Timestamp]).find(|ty| self.by_pattern(text, ty).is_some())
    }

    /// Whether a column of timestamps can also read what [`Self::is_date`] takes.
    pub fn dates_are_timestamps(&self) -> bool {
        self.timestamp.is_none() && self.local.is_none() && self.date.is_none()
    }

    /// Prints a date, a time or an interval. By default a timestamp ends at the millisecond.
    pub fn print(&self, value: &Value, ty: &Type) -> Result<String> {
        match (ty, &self.date, &self.timestamp, &self.local) {
            (Type::Date, Some(pattern), ..) => pattern.format_date(value.int()?, self.zone),
            (Type::Timestamp, _, Some(pattern), _) => {
                pattern.format_instant(value.int()?, self.zone)
            }
            (Type::TimestampNtz, .., Some(pattern)) => pattern.format(value.int()?, self.zone),
            (Type::Time(_), ..) if let Some(pattern) = &self.time => {
                pattern.format(value.int()? / 1000, self.zone)
            }
            _ => {
                let mut text = String::new();
                let is_plain = !ty.is_numeric() && self.write_plain(value, ty, &mut text);
                if is_plain { Ok(text) } else { text::format(value, ty, self.zone) }
            }
        }
    }

    /// Adds an everyday number, or a date or timestamp that has no pattern, and says whether the
    /// value is one. Its text has only the characters of [`Self::PLAIN`].
    #[inline]
    pub fn write_plain(&self, value: &Value, ty: &Type, out: &mut String) -> bool {
        match (value, ty) {
            (Value::Int(number), Type::Byte | Type::Short | Type::Int | Type::Long) => {
                out.push_str(itoa::Buffer::new().format(*number));
            }
            (Value::Float(float), Type::Double) => return write_plain_float(*float, out),
            // With a larger scale, a small number has an exponent.
            (Value::Decimal(digits), Type::Decimal(_, scale @ ..=6)) => {
                write_decimal(*digits, *scale, out);
            }
            (Value::Int(days), Type::Date) if self.date.is_none() => {
                datetime::write_date(*days, out)
            }
            (Value::Int(local), Type::TimestampNtz) if self.local.is_none() => iso(*local, out),
            (Value::Int(instant), Type::Timestamp) if self.timestamp.is_none() => {
                iso(self.zone.to_local(*instant), out);
                let unit =
                    if self.settings.switches.has(Switch::NoSecondsInOffset) { 60 } else { 1 };
                match self.zone.offset_at(*instant) / unit * unit {
                    0 => out.push('Z'),
                    seconds => out.push_str(&Zone::Fixed(seconds).to_string()),
                }
            }
            _ => return false,
        }
        true
    }
}

fn iso(local: i64, out: &mut String) {
    datetime::write_date(local.div_euclid(MICROS_PER_DAY), out);
    let millis = local.rem_euclid(MICROS_PER_DAY) / 1000;
    let (hour, minute, second) = (millis / 3_600_000, millis / 60_000 % 60, millis / 1000 % 60);
    for (mark, part) in [('T', hour), (':', minute), (':', second)] {
        out.push(mark);
        write_digits::<2>(part, out);
    }
    out.push('.');
    write_digits::<3>(millis % 1000, out);
}
