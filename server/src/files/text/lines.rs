//! The lines of a piece of a file. A line ends with LF, CRLF or CR, or with `lineSep`.

use std::io::Read;

use super::decode::{self, Charset, Source, repair, unreadable, wrong_encoding};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::files::Context;
use crate::files::piece::Piece;
use crate::spark::record::Options;

/// A record is held whole, so a file with no line ends must not fill the memory.
const MAX_RECORD: usize = 512 << 20;
const CANCEL_EVERY: u64 = 4096;

/// How a format's files are encoded and cut.
pub struct Layout {
    pub context: Context,
    pub skips_corrupt: bool,
    charset: Option<Charset>,
    separator: Option<String>,
}

pub struct Lines {
    context: Context,
    source: Source,
    separator: Option<String>,
    line: Vec<u8>,
    /// The user stated the encoding, so bytes that are not valid in it become U+FFFD.
    replaces: bool,
    repaired: String,
    position: u64,
    /// A line that starts after this position belongs to the next piece.
    end: u64,
    /// How many lines were read, and whether the first was the file's first.
    count: u64,
    from_start: bool,
}

pub fn line_separator(options: &Options) -> Result<Option<&str>> {
    match options.get("lineSep") {
        Some("") => Err(options.invalid("lineSep", "at least one character")),
        separator => Ok(separator),
    }
}

pub fn check_size(record: usize) -> Result<()> {
    let message = || format!("A record is longer than {} MiB.", MAX_RECORD >> 20);
    if record > MAX_RECORD { Err(Error::invalid(message())) } else { room::check(record) }
}

impl Layout {
    pub fn new(options: &Options, context: &Context) -> Result<Self> {
        let separator = line_separator(options)?.map(str::to_owned);
        let skips_corrupt = options.flag("ignoreCorruptFiles", false)?;
        Ok(Self {
            context: context.clone(),
            skips_corrupt,
            charset: Charset::of(options)?,
            separator,
        })
    }

    /// `may_split` is false when a record may span lines.
    pub fn open(&self, piece: &Piece, may_split: bool) -> Result<Lines> {
        let may_split = may_split && self.separator.as_ref().is_none_or(|text| text.len() == 1);
        let (source, start) = decode::open(&self.context.store, piece, self.charset, may_split)?;
        let mut lines = Lines {
            context: self.context.clone(),
            source,
            separator: self.separator.clone(),
            line: Vec::new(),
            replaces: self.charset.is_some(),
            repaired: String::new(),
            position: start.unwrap_or_default(),
            end: start.map_or(u64::MAX, |start| piece.bytes.end.max(start)),
            count: 0,
            from_start: piece.bytes.start == 0,
        };
        if !lines.from_start {
            lines.advance()?;
        }
        Ok(lines)
    }
}

impl Lines {
    pub fn next(&mut self) -> Result<Option<&str>> {
        Ok(self.next_checked()?.map(|(line, _)| line))
    }

    /// The next line, and whether all its bytes were valid.
    pub fn next_checked(&mut self) -> Result<Option<(&str, bool)>> {
        if self.position > self.end || !self.advance()? {
            return Ok(None);
        }
        if self.count.is_multiple_of(CANCEL_EVERY) {
            self.context.check_cancelled()?;
        }
        match simdutf8::basic::from_utf8(&self.line) {
            Ok(line) => Ok(Some((line, true))),
            Err(_) if self.replaces => {
                self.repaired = repair(&self.line);
                Ok(Some((&self.repaired, false)))
            }
            Err(_) => Err(wrong_encoding(&self.place(), encoding_rs::UTF_8)),
        }
    }

    /// Passes over lines, whatever bytes they hold.
    pub fn skip(&mut self, count: u64) -> Result<()> {
        while self.count < count && self.advance()? {
            self.context.check_cancelled()?;
        }
        Ok(())
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Where the next line begins.
    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn is_first(&self) -> bool {
        self.from_start && self.count == 1
    }

    /// Where the last line is, for a message.
    pub fn place(&self) -> String {
        match self.from_start {
            true => format!("Line {}", self.count),
            false => format!("The line that ends at byte {}", self.position),
        }
    }

    /// Adds about `bytes` more of the file to a text, line ends and all. False if the file ended.
    pub fn extend(&mut self, text: &mut String, bytes: usize) -> Result<bool> {
        self.context.check_cancelled()?;
        let mut limited = self.source.by_ref().take(bytes as u64);
        let more = limited.read_to_end(&mut self.line).map_err(unreadable)? == bytes;
        // A character that may be cut waits for the rest of its bytes.
        let last = self.line.iter().rev().take(3).position(|byte| *byte >= 0xc0);
        let whole = self.line.len() - last.filter(|_| more).map_or(0, |after| after + 1);
        match simdutf8::basic::from_utf8(&self.line[..whole]) {
            Ok(valid) => text.push_str(valid),
            Err(_) if self.replaces => text.push_str(&repair(&self.line[..whole])),
            Err(_) => return Err(wrong_encoding("The file", encoding_rs::UTF_8)),
        }
        self.line.drain(..whole);
        check_size(text.len())?;
        Ok(more)
    }

    fn advance(&mut self) -> Result<bool> {
        self.line.clear();
        self.count += 1;
        let separator = self.separator.as_deref().map(str::as_bytes);
        loop {
            let buffer = self.source.fill_buf().map_err(unreadable)?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let found = match separator.and_then(<[u8]>::last) {
                Some(last) => memchr::memchr(*last, buffer),
                None => memchr::memchr2(b'\n', b'\r', buffer),
            };
            let taken = found.map_or(buffer.len(), |at| at + 1);
            self.line.extend_from_slice(&buffer[..taken]);
            self.source.consume(taken);
            self.position += taken as u64;
            match separator {
                Some(separator) if self.line.ends_with(separator) => {
                    self.line.truncate(self.line.len() - separator.len());
                    return Ok(true);
                }
                None if found.is_some() => break,
                _ => check_size(self.line.len())?,
            }
        }
        if self.line.pop() == Some(b'\r')
            && self.source.fill_buf().map_err(unreadable)?.starts_with(b"\n")
        {
            self.source.consume(1);
            self.position += 1;
        }
        Ok(true)
    }
}
