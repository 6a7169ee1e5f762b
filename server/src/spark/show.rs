//! What `show`, `printSchema` and a notebook's table print, to the character.

use itertools::Itertools;

use super::text;
use super::types::{Field, Type};
use super::value::Value;
use super::zone::Zone;
use crate::error::Result;

const LEAST_WIDTH: usize = 3;

/// `rows` holds one row more than `limit` when there are more to show. A `truncate` of 0 cuts no
/// cell, and aligns to the left.
pub fn table(
    fields: &[Field],
    rows: &[Vec<Value>],
    limit: usize,
    truncate: usize,
    vertical: bool,
    zone: Zone,
) -> Result<String> {
    let (names, cells) = (names(fields), cells(fields, rows, limit, truncate, zone)?);
    let body = match vertical {
        true if cells.is_empty() => return Ok("(0 rows)".to_owned()),
        true => records(&names, &cells),
        false => grid(&names, &cells, truncate > 0),
    };
    Ok(body + &footer(rows, limit).unwrap_or_default())
}

pub fn html(
    fields: &[Field],
    rows: &[Vec<Value>],
    limit: usize,
    truncate: usize,
    zone: Zone,
) -> Result<String> {
    let escape = |text: &String| {
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
    };
    let line = |row: &[String], tag: &str| {
        let cells = row.iter().map(escape).join(&format!("</{tag}><{tag}>"));
        format!("<tr><{tag}>{cells}</{tag}></tr>\n")
    };
    let head = line(&names(fields), "th");
    let body =
        cells(fields, rows, limit, truncate, zone)?.iter().map(|row| line(row, "td")).join("");
    let footer = footer(rows, limit).map(|footer| footer + "\n").unwrap_or_default();
    Ok(format!("<table border='1'>\n{head}{body}</table>\n{footer}"))
}

fn footer(rows: &[Vec<Value>], limit: usize) -> Option<String> {
    let noun = if limit == 1 { "row" } else { "rows" };
    (rows.len() > limit).then(|| format!("only showing top {limit} {noun}"))
}

fn names(fields: &[Field]) -> Vec<String> {
    fields.iter().map(|field| escape_controls(&field.name)).collect()
}

fn cells(
    fields: &[Field],
    rows: &[Vec<Value>],
    limit: usize,
    truncate: usize,
    zone: Zone,
) -> Result<Vec<Vec<String>>> {
    let cell = |(value, field): (&Value, &Field)| {
        Ok(shorten(escape_controls(&text::pretty(value, &field.ty, zone)?), truncate))
    };
    rows.iter().take(limit).map(|row| row.iter().zip(fields).map(cell).collect()).collect()
}

fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\x07'..='\r' => escaped.extend(['\\', b"abtnvfr"[c as usize - 7].into()]),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// Lengths are Java's, in UTF-16 units.
fn shorten(text: String, most: usize) -> String {
    if most == 0 || text.encode_utf16().count() <= most {
        return text;
    }
    let ellipsis = if most < 4 { "" } else { "..." };
    let kept = char::decode_utf16(text.encode_utf16().take(most - ellipsis.len()));
    kept.map(|c| c.unwrap_or('?')).chain(ellipsis.chars()).collect()
}

/// The columns that the text takes on a terminal, by Spark's own list of wide characters.
fn width(text: &str) -> usize {
    let columns = |unit: u16| match unit {
        0x1100..=0x115F | 0x2E80..=0xA4CF | 0xAC00..=0xD7A3 | 0xF900..=0xFAFF => 2,
        0xFE10..=0xFE19 | 0xFE30..=0xFE6F | 0xFF00..=0xFF60 | 0xFFE0..=0xFFE6 => 2,
        _ => 1,
    };
    text.encode_utf16().map(columns).sum()
}

fn widest<'a>(texts: impl IntoIterator<Item = &'a String>) -> usize {
    texts.into_iter().map(|text| width(text)).fold(LEAST_WIDTH, usize::max)
}

fn pad(text: &str, columns: usize, to_the_right: bool) -> String {
    let spaces = " ".repeat(columns.saturating_sub(width(text)));
    if to_the_right { spaces + text } else { format!("{text}{spaces}") }
}

fn grid(names: &[String], rows: &[Vec<String>], to_the_right: bool) -> String {
    let column = |(i, name)| widest(rows.iter().filter_map(|row| row.get(i)).chain([name]));
    let widths = names.iter().enumerate().map(column).collect_vec();
    let rule = format!("+{}+\n", widths.iter().map(|width| "-".repeat(*width)).join("+"));
    let line = |row: &[String]| {
        let mut cells =
            row.iter().zip(&widths).map(|(cell, width)| pad(cell, *width, to_the_right));
        format!("|{}|\n", cells.join("|"))
    };
    format!("{rule}{}{rule}{}{rule}", line(names), rows.iter().map(|row| line(row)).join(""))
}

fn records(names: &[String], rows: &[Vec<String>]) -> String {
    let (left, right) = (widest(names), widest(rows.iter().flatten()));
    let record = |(number, row): (usize, &Vec<String>)| {
        let title = format!("-RECORD {number}");
        let rule = "-".repeat((left + right + 5).saturating_sub(title.len()));
        let mut lines = names.iter().zip(row).map(|(name, cell)| {
            format!(" {} | {} ", pad(name, left, false), pad(cell, right, false))
        });
        format!("{title}{rule}\n{}\n", lines.join("\n"))
    };
    rows.iter().enumerate().map(record).collect()
}

/// The schema as a tree, down to `level` if that is given and positive.
pub fn tree(fields: &[Field], level: Option<usize>) -> String {
    let levels = level.filter(|level| *level > 0).unwrap_or(usize::MAX);
    let mut tree = Tree { text: "root\n".to_owned(), levels };
    tree.fields(fields, 0);
    tree.text
}

struct Tree {
    text: String,
    levels: usize,
}

impl Tree {
    fn fields(&mut self, fields: &[Field], depth: usize) {
        for field in fields {
            let note = Some(("nullable", field.nullable));
            self.node(&escape_controls(&field.name), &field.ty, note, depth);
        }
    }

    fn node(&mut self, name: &str, ty: &Type, note: Option<(&str, bool)>, depth: usize) {
        if depth >= self.levels {
            return;
        }
        let note = note.map(|(what, truth)| format!(" ({what} = {truth})")).unwrap_or_default();
        self.text += &format!(" |{}-- {name}: {}{note}\n", "    |".repeat(depth), ty.json_name());
        match ty {
            Type::Array(element, nullable) => {
                self.node("element", element, Some(("containsNull", *nullable)), depth + 1);
            }
            Type::Map(key, value, nullable) => {
                self.node("key", key, None, depth + 1);
                self.node("value", value, Some(("valueContainsNull", *nullable)), depth + 1);
            }
            Type::Struct(fields) => self.fields(fields, depth + 1),
            _ => {}
        }
    }
}
