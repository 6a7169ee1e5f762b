//! The functions of JDBC's `{fn ...}` escape, as PostgreSQL spells them.
//!
//! Each gives the value, type and column name that it has under pgjdbc. So an argument gets no
//! parentheses of its own, and `timestampdiff` is one field of the difference, not its total.

use itertools::Itertools;

use crate::error::{Error, Result};

/// A name, a number of arguments, and SQL in which `#0` stands for the first of them.
const FORMS: &[(&str, usize, &str)] = &[
    ("ceiling", 1, "ceil(#0)"),
    ("log", 1, "ln(#0)"),
    ("log10", 1, "log(#0)"),
    ("power", 2, "pow(#0, #1)"),
    ("truncate", 2, "trunc(#0, #1)"),
    ("char", 1, "chr(#0)"),
    ("insert", 4, "overlay(#0 PLACING #3 FROM #1 FOR #2)"),
    ("lcase", 1, "lower(#0)"),
    ("ucase", 1, "upper(#0)"),
    ("left", 2, "substring(#0 FOR #1)"),
    ("right", 2, "substring(#0 FROM (length(#0) + 1 - #1))"),
    ("length", 1, "length(trim(TRAILING FROM #0))"),
    ("locate", 2, "position(#0 IN #1)"),
    (
        "locate",
        3,
        "(#2 * sign(position(#0 IN substring(#1 FROM #2))) + position(#0 IN substring(#1 FROM #2)))",
    ),
    ("ltrim", 1, "trim(LEADING FROM #0)"),
    ("rtrim", 1, "trim(TRAILING FROM #0)"),
    ("space", 1, "repeat(' ', #0)"),
    ("substring", 2, "substr(#0, #1)"),
    ("substring", 3, "substr(#0, #1, #2)"),
    ("curdate", 0, "current_date"),
    ("curtime", 0, "current_time"),
    ("dayname", 1, "to_char(#0, 'Day')"),
    ("monthname", 1, "to_char(#0, 'Month')"),
    ("dayofmonth", 1, "extract(day FROM #0)"),
    ("dayofweek", 1, "extract(dow FROM #0) + 1"),
    ("dayofyear", 1, "extract(doy FROM #0)"),
    ("year", 1, "extract(year FROM #0)"),
    ("quarter", 1, "extract(quarter FROM #0)"),
    ("month", 1, "extract(month FROM #0)"),
    ("week", 1, "extract(week FROM #0)"),
    ("hour", 1, "extract(hour FROM #0)"),
    ("minute", 1, "extract(minute FROM #0)"),
    ("second", 1, "extract(second FROM #0)"),
    ("timestampadd", 3, "(CAST(#1 || ' #0' AS interval) + #2)"),
    ("timestampdiff", 3, "extract(#0 FROM (#2 - #1))"),
    ("database", 0, "current_database()"),
    ("user", 0, "user"),
    ("ifnull", 2, "coalesce(#0, #1)"),
];
const ADDED_UNITS: [&str; 8] =
    ["second", "minute", "hour", "day", "week", "month", "quarter", "year"];
const SUBTRACTED_UNITS: [&str; 4] = ["second", "minute", "hour", "day"];

/// A function that JDBC does not rename is PostgreSQL's own.
pub fn call(name: &str, args: &[String]) -> Result<String> {
    let known = name.to_ascii_lowercase();
    if known == "concat" {
        return Ok(format!("({})", args.join(" || ")));
    }
    let forms = FORMS.iter().filter(|form| form.0 == known).collect_vec();
    if forms.is_empty() {
        return Ok(format!("{name}({})", args.join(",")));
    }
    let Some((_, _, form)) = forms.iter().find(|form| form.1 == args.len()) else {
        let (wanted, given) = (forms.iter().map(|form| form.1).join(" or "), args.len());
        let message = format!("Its escape `{{fn {name}}}` takes {wanted} arguments, not {given}.");
        return Err(Error::invalid(message));
    };
    Ok(match (known.as_str(), args) {
        ("timestampadd", [given, count, time]) => match unit(name, given, &ADDED_UNITS)? {
            "quarter" => filled(form, &["month", &format!("({count}::int * 3)"), time]),
            unit => filled(form, &[unit, count, time]),
        },
        ("timestampdiff", [given, from, to]) => {
            filled(form, &[unit(name, given, &SUBTRACTED_UNITS)?, from, to])
        }
        _ => filled(form, &args.iter().map(String::as_str).collect_vec()),
    })
}

fn unit(function: &str, given: &str, units: &[&'static str]) -> Result<&'static str> {
    let constant = |unit: &str| format!("SQL_TSI_{}", unit.to_ascii_uppercase());
    let found = units.iter().find(|unit| constant(unit).eq_ignore_ascii_case(given.trim()));
    found.copied().ok_or_else(|| {
        let units = units.iter().map(|unit| constant(unit)).join(", ");
        Error::invalid(format!("Its escape `{{fn {function}}}` takes one of {units} first."))
    })
}

fn filled(form: &str, args: &[&str]) -> String {
    let mut pieces = form.split('#');
    let mut sql = pieces.next().unwrap_or_default().to_owned();
    for (digit, rest) in pieces.filter_map(|piece| piece.split_at_checked(1)) {
        sql.extend(digit.parse().ok().and_then(|at: usize| args.get(at).copied()));
        sql += rest;
    }
    sql
}
