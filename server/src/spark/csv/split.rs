//! Separators, quotes and escapes. `csv-core` has no separators of several characters, and treats
//! stray quotes and backslashes otherwise than Spark.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::spark::record::{Options, excerpt};
use crate::spark::text::find_byte;

/// What a quote means inside a quoted cell when it is not escaped and does not end the cell.
#[derive(Clone, Copy, PartialEq)]
enum Stray {
    /// The cell was not quoted after all, and ends at the next separator.
    Unquotes,
    IsText,
    IsError,
}

#[derive(Clone)]
pub struct Syntax {
    pub separator: String,
    pub quote: Option<char>,
    pub comment: Option<char>,
    pub(super) escape: Option<char>,
    pub(super) trims: (bool, bool),
    /// Two quotes stand for one. Spark's default keeps both, and so misreads what most programs
    /// write; that happens here only when `escape` or `unescapedQuoteHandling` is given.
    doubles: bool,
    stray: Stray,
    max_columns: usize,
    max_characters: Option<usize>,
}

/// The cells of one record, in room that is used again for the next.
#[derive(Default)]
pub struct Cells {
    /// The record, and then what its quoted cells say.
    text: String,
    /// Where each cell is, and whether it was quoted.
    spans: Vec<(Range<usize>, bool)>,
    /// The record ends inside quotes.
    pub is_open: bool,
}

impl Cells {
    pub fn count(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<(&str, bool)> {
        let (span, quoted) = self.spans.get(index)?;
        Some((&self.text[span.clone()], *quoted))
    }
}

pub(super) fn is_space(character: char) -> bool {
    character <= ' '
}

/// The first byte of a character in UTF-8. No character has it anywhere but at its start.
#[inline]
pub(super) fn first_byte(character: char) -> u8 {
    character.encode_utf8(&mut [0; 4]).as_bytes()[0]
}

fn character(options: &Options, name: &str, default: Option<char>) -> Result<Option<char>> {
    let Some(text) = options.get(name) else { return Ok(default) };
    match text.chars().count() {
        0 | 1 => Ok(text.chars().find(|only| *only != '\0')),
        _ => Err(options.invalid(name, "one character")),
    }
}

impl Syntax {
    /// `trims` is the default for white space around cells, which only writing drops.
    pub fn new(options: &Options, trims: bool) -> Result<Self> {
        let separator = options.get("sep").or(options.get("delimiter")).unwrap_or(",");
        let unescape = |part: &str| part.replace("\\t", "\t").replace("\\u0000", "\0");
        let separator = separator.split("\\\\").map(unescape).collect::<Vec<_>>().join("\\");
        if separator.is_empty() {
            return Err(options.invalid("sep", "at least one character"));
        }
        let quote = character(options, "quote", Some('"'))?;
        let escape = character(options, "escape", Some('\\'))?;
        options.only("charToEscapeQuoteEscaping", &[&String::from_iter(escape)])?;
        let strays = [
            ("STOP_AT_DELIMITER", Stray::Unquotes),
            ("STOP_AT_CLOSING_QUOTE", Stray::IsText),
            ("RAISE_ERROR", Stray::IsError),
        ];
        options.only("unescapedQuoteHandling", &strays.map(|(name, _)| name))?;
        let stray = options.choice("unescapedQuoteHandling", &strays)?;
        let max_characters = options.number::<i64>("maxCharsPerColumn")?;
        Ok(Self {
            comment: character(options, "comment", None)?,
            trims: (
                options.flag("ignoreLeadingWhiteSpace", trims)?,
                options.flag("ignoreTrailingWhiteSpace", trims)?,
            ),
            doubles: escape == quote || options.get("escape").is_none() && stray.is_none(),
            stray: stray.unwrap_or(Stray::Unquotes),
            max_columns: options.number("maxColumns")?.unwrap_or(20480),
            max_characters: max_characters.and_then(|most| most.try_into().ok()),
            separator,
            quote,
            escape,
        })
    }

    pub fn with_separator(&self, separator: &str) -> Self {
        Self { separator: separator.to_owned(), ..self.clone() }
    }

    pub fn split(&self, record: &str, cells: &mut Cells) -> Result<()> {
        record.clone_into(&mut cells.text);
        cells.spans.clear();
        cells.is_open = false;
        let mut next = Some(record);
        while let Some(mut rest) = next {
            if self.trims.0 {
                rest = self.skip_spaces(rest);
            }
            let quote = rest.chars().next().filter(|first| Some(*first) == self.quote);
            let quoted = quote.map(|quote| (quote, &rest[quote.len_utf8()..]));
            let (start, end);
            if let Some((quote, inside)) = quoted {
                start = cells.text.len();
                next = self.quoted(inside, quote, cells)?;
                end = cells.text.len();
            } else {
                let cell;
                (cell, next) = self.bare(rest);
                start = record.len() - rest.len();
                end = start + cell.len();
            }
            cells.spans.push((start..end, quoted.is_some()));
            let limit = match self.max_characters {
                Some(most) if cells.text[start..end].chars().count() > most => "maxCharsPerColumn",
                _ if cells.count() > self.max_columns => "maxColumns",
                _ => continue,
            };
            let record = excerpt(record);
            return Err(Error::invalid(format!("This record exceeds `{limit}`: {record}")));
        }
        Ok(())
    }

    /// Whether a line would close a quoted cell that an earlier line left open. `None` if it has no
    /// quote that could.
    pub fn closes(&self, line: &str) -> Option<bool> {
        let (quote, mut cells) = (self.quote?, Cells::default());
        if self.quoted(line, quote, &mut cells).is_ok() && cells.is_open {
            return None;
        }
        self.split(&format!("{quote}{line}"), &mut cells).ok()?;
        let opens =
            line.len() > 1 && line.starts_with(quote) && line.matches(quote).count() % 2 == 0;
        Some(!opens && !cells.get(0)?.0.starts_with(quote))
    }

    fn skip_spaces<'a>(&self, mut text: &'a str) -> &'a str {
        while !text.starts_with(&self.separator)
            && let Some(rest) = text.strip_prefix(is_space)
        {
            text = rest;
        }
        text
    }

    /// The cell up to the next separator, and what follows that.
    #[inline]
    fn bare<'a>(&self, text: &'a str) -> (&'a str, Option<&'a str>) {
        let end = match self.separator.as_bytes() {
            [only] => find_byte(text.as_bytes(), [*only; 2], 0),
            _ => text.find(&self.separator),
        };
        let cell = &text[..end.unwrap_or(text.len())];
        let cell = if self.trims.1 { cell.trim_end_matches(is_space) } else { cell };
        (cell, end.map(|end| &text[end + self.separator.len()..]))
    }

    fn quoted<'a>(
        &self,
        mut rest: &'a str,
        quote: char,
        cells: &mut Cells,
    ) -> Result<Option<&'a str>> {
        let (start, marks) = (cells.text.len(), [quote, self.escape.unwrap_or(quote)]);
        let out = &mut cells.text;
        let find = |text: &str| {
            let suspect = find_byte(text.as_bytes(), marks.map(first_byte), 0)?;
            Some(suspect + text[suspect..].find(marks)?)
        };
        while let Some(at) = find(rest) {
            out.push_str(&rest[..at]);
            let mut after = rest[at..].chars();
            let mark = after.next().unwrap_or(quote);
            rest = after.as_str();
            let escapes = |next: &char| match mark == quote {
                true => self.doubles && *next == quote,
                false => marks.contains(next),
            };
            if let Some(escaped) = after.next().filter(escapes) {
                out.push(escaped);
                rest = after.as_str();
                continue;
            }
            let beyond = self.skip_spaces(rest);
            if mark == quote && (beyond.is_empty() || beyond.starts_with(&self.separator)) {
                return Ok(beyond.strip_prefix(&self.separator));
            }
            out.push(mark);
            match self.stray {
                Stray::Unquotes if mark == quote => {
                    out.insert(start, quote);
                    let (cell, next) = self.bare(rest);
                    out.push_str(cell);
                    return Ok(next);
                }
                Stray::IsError if mark == quote => {
                    let cell = excerpt(&out[start..]);
                    return Err(Error::invalid(format!(
                        "A quote is not escaped in {quote}{cell}."
                    )));
                }
                _ => {}
            }
        }
        out.push_str(rest);
        cells.is_open = true;
        Ok(None)
    }
}
