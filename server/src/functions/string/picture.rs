//! `to_char` and `to_number`, whose formats picture a number: `S$9,999.00`.

use itertools::Itertools;

use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::cast::decimal::shape;
use crate::spark::text::number::format_decimal;
use crate::spark::typed::Typed;
use crate::spark::types::{MAX_PRECISION, Type};
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("to_char to_varchar", 2..=2, to_char),
    Function::scalar("to_number try_to_number", 2..=2, to_number),
];

fn to_char(call: &mut Call) -> Result<Typed> {
    let instead = match call.ty(0) {
        ty if ty.is_datetime() || matches!(ty, Type::Time(_)) => {
            Some(call.invoke("date_format", call.args.clone())?)
        }
        Type::Binary => Some(match call.constant(1)?.str().unwrap_or_default() {
            name @ ("base64" | "hex") => call.invoke(name, vec![call.arg(0)?])?,
            "utf-8" => call.invoke("decode", call.args.clone())?,
            other => {
                let message = format!("The format '{other}' is not 'base64', 'hex' or 'utf-8'.");
                return Err(Error::analysis("INVALID_PARAMETER_VALUE.BINARY_FORMAT", message));
            }
        }),
        _ => None,
    };
    if let Some(instead) = instead {
        let own = format!("{}({})", call.name, call.arg(0)?.name);
        let renamed = call.name == "to_varchar"
            && call.constant(1).is_ok_and(|f| f == "base64".into() || f == "hex".into());
        call.named(if renamed { &own } else { &instead.name });
        return Ok(instead);
    }
    let (precision, scale) = match call.ty(0) {
        Type::Float => (14, 7),
        Type::Double => (30, 15),
        ty => shape(&ty).unwrap_or((MAX_PRECISION, 18)),
    };
    call.named_as("to_char").expect(&[Type::Decimal(precision, scale), Type::String])?;
    let Some(picture) = Picture::of(call)? else {
        return Typed::literal(Value::Null, Type::String);
    };
    call.strict(Type::String, move |row| Ok(picture.print(row[0].decimal()?, scale).into()))
}

fn to_number(call: &mut Call) -> Result<Typed> {
    let Some(picture) = Picture::of(call.expect(&[Type::String])?)? else {
        return Typed::literal(Value::Null, Type::Decimal(10, 0));
    };
    let (scale, tolerant) = (digits(&picture.fraction), call.name == "try_to_number");
    let precision = digits(&picture.whole) + scale;
    if precision > MAX_PRECISION.into() {
        let message = format!("The format has {precision} digits, but a decimal at most 38.");
        return Err(Error::new(
            Class::Arithmetic,
            "DECIMAL_PRECISION_EXCEEDS_MAX_PRECISION",
            message,
        ));
    }
    let number = call.strict(Type::Decimal(precision as u8, scale as u8), move |row| {
        let (text, format) = (row[0].str()?, row[1].str()?);
        match picture.read(text) {
            None if !tolerant => {
                let message = format!("The input '{text}' does not match the format '{format}'.");
                Err(Error::new(Class::IllegalArgument, "INVALID_FORMAT.MISMATCH_INPUT", message))
            }
            number => Ok(number.map(Value::Decimal).into()),
        }
    });
    Ok(number?.nullable(tolerant || call.any_nullable()))
}

/// The parts of a format, in order. The digits are `0`, `9` and `,`; around them stand `$`, `S`,
/// `M` for `MI`, and `<` and `>` for `PR`.
struct Picture {
    before: String,
    whole: String,
    point: bool,
    fraction: String,
    after: String,
}

fn digits(part: &str) -> usize {
    part.bytes().filter(u8::is_ascii_digit).count()
}

fn take<'a>(rest: &mut &'a str, wanted: impl Fn(char) -> bool) -> &'a str {
    let (taken, left) = rest.split_at(rest.find(|c| !wanted(c)).unwrap_or(rest.len()));
    *rest = left;
    taken
}

fn eat(rest: &mut &str, c: char) -> bool {
    rest.strip_prefix(c).map(|left| *rest = left).is_some()
}

impl Picture {
    fn of(call: &Call) -> Result<Option<Self>> {
        let Value::Str(format) = call.constant(1)? else { return Ok(None) };
        Self::parse(&format).map(Some).ok_or_else(|| {
            let message = format!(
                "The format '{format}' is invalid. It must be [MI|S] [$] digits [. digits] [$] \
                 [PR|MI|S], with each separator between two digits and each sign at most once."
            );
            Error::analysis("INVALID_FORMAT.UNEXPECTED_TOKEN", message)
        })
    }

    fn parse(format: &str) -> Option<Self> {
        let format = format.to_uppercase().replace('G', ",").replace('D', ".");
        let marks = format.matches("MI").count() == format.matches('M').count();
        let format = (marks && !format.contains('>')).then(|| format.replace("MI", "M"))?;
        let format = format.replace("PR", ">");
        let (mut rest, is_digit) = (&*format, |c| matches!(c, '0' | '9' | ','));
        let before = take(&mut rest, |c| matches!(c, 'S' | 'M' | '$'));
        let (whole, point) = (take(&mut rest, is_digit), eat(&mut rest, '.'));
        let fraction = take(&mut rest, is_digit);
        let parted = |part: &str| part.is_empty() || !part.split(',').contains(&"");
        let valid = ["", "S", "M", "$", "S$", "M$"].contains(&before)
            && ["", "S", "M", ">"].contains(&rest.strip_prefix('$').unwrap_or(rest))
            && before.chars().chain(rest.chars()).all_unique()
            && parted(whole)
            && !fraction.contains(',')
            && digits(whole) + digits(fraction) > 0;
        valid.then(|| Self {
            before: if rest.ends_with('>') { format!("<{before}") } else { before.into() },
            whole: whole.into(),
            point,
            fraction: fraction.into(),
            after: rest.into(),
        })
    }

    /// The unscaled digits of a text that matches.
    fn read(&self, mut rest: &str) -> Option<i128> {
        let (mut negative, mut bracketed) = (false, false);
        let mut marks = |marks: &str, rest: &mut &str| {
            marks.chars().all(|mark| {
                *rest = rest.trim_start();
                match mark {
                    '$' => return eat(rest, '$'),
                    '>' => return bracketed == eat(rest, '>'),
                    '<' => bracketed = eat(rest, '<'),
                    _ => negative ^= !(mark == 'S' && eat(rest, '+')) && eat(rest, '-'),
                }
                true
            })
        };
        marks(&self.before, &mut rest).then_some(())?;
        let in_number = |c: char| c.is_ascii_digit() || c == ',' || c.is_whitespace();
        let whole = take(&mut rest, in_number).replace(char::is_whitespace, "");
        let has_point = self.point && eat(&mut rest, '.');
        let fraction = if has_point { take(&mut rest, in_number) } else { "" };
        let fraction = fraction.replace(char::is_whitespace, "");
        marks(&self.after, &mut rest).then_some(())?;
        let mut groups = whole.rsplit(',');
        let fits = |pictured: &str| match groups.next() {
            given if pictured.starts_with('0') => given.map(str::len) == Some(pictured.len()),
            given => given.unwrap_or_default().len() <= pictured.len(),
        };
        let matches = self.whole.rsplit(',').all(fits)
            && groups.next().is_none()
            && fraction.len() <= self.fraction.len()
            && digits(&whole) + fraction.len() > 0
            && rest.trim().is_empty();
        let (whole, scale) = (whole.replace(',', ""), self.fraction.len());
        let size: i128 = matches.then(|| format!("{whole}{fraction:0<scale$}"))?.parse().ok()?;
        Some(if negative || bracketed { -size } else { size })
    }

    /// A number that does not fit is shown as `#`s.
    fn print(&self, unscaled: i128, scale: u8) -> String {
        let plain = format_decimal(unscaled.abs(), scale);
        let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
        let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
        let (room, places) = (digits(&self.whole), self.fraction.len());
        let (whole, fraction) =
            match (room.checked_sub(whole.len()), places.checked_sub(fraction.len())) {
                (Some(spaces), Some(zeros)) => {
                    (" ".repeat(spaces) + whole, fraction.to_owned() + &"0".repeat(zeros))
                }
                _ => ("#".repeat(room), "#".repeat(places)),
            };
        let (mut out, mut whole) = (String::new(), whole.chars());
        // A leading sign moves right, past the blanks.
        let blank = |out: &mut String| out.insert(out.trim_end_matches(['<', '-', '+']).len(), ' ');
        self.before.chars().for_each(|mark| print_mark(mark, unscaled < 0, &mut out));
        for (at, group) in self.whole.split(',').enumerate() {
            match at {
                0 => {}
                _ if out.ends_with(|c: char| c.is_ascii_digit()) => out.push(','),
                _ => blank(&mut out),
            }
            for digit in whole.by_ref().take(group.len()) {
                match digit {
                    ' ' if group.starts_with('0') => out.push('0'),
                    ' ' => blank(&mut out),
                    digit => out.push(digit),
                }
            }
        }
        if self.point {
            if out.ends_with(' ') {
                out.replace_range(out.len() - 1.., "0");
            }
            out.push(if fraction.is_empty() { ' ' } else { '.' });
            out += &fraction;
        }
        self.after.chars().for_each(|mark| print_mark(mark, unscaled < 0, &mut out));
        if ["", "+", "-"].contains(&&*out) { out + "0" } else { out }
    }
}

fn print_mark(mark: char, negative: bool, out: &mut String) {
    let end = out.trim_end().len();
    match (mark, negative) {
        ('S' | 'M', true) => out.insert(end, '-'),
        ('S', false) => out.insert(end, '+'),
        ('M', false) => out.push(' '),
        ('>', true) => out.insert(end, '>'),
        ('>', false) => out.push_str("  "),
        ('<', false) => {}
        _ => out.push(mark),
    }
}
