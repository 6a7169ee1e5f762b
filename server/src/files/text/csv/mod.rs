//! CSV files: headers, comments, cells that span lines, and the signs that a file needs an option
//! which the user has not given.

mod separator;
mod title;

use std::sync::Arc;

use itertools::Itertools;

use self::separator::other_separator;
use self::title::Row;
use super::lines::{Layout, Lines, check_size};
use super::rows;
use crate::error::{Error, Result};
use crate::files::listing::DataFile;
use crate::files::piece::{self, LEAST_FIRST_PIECE, Piece, in_file};
use crate::files::{Batches, Context, Reader, Wanted};
use crate::spark::csv::{Cells, Converter, Dialect, inferred_fields};
use crate::spark::record::{Mode, Options, excerpt};
use crate::spark::types::{Field, Type};

/// How many records are searched for a header below a title.
const TITLE_RECORDS: usize = 24;
/// How far the search for a separator goes.
const SAMPLE_FILES: usize = 16;
const SAMPLE_LINES: usize = 100;
const SAMPLE_BYTES: usize = 64 << 10;

pub struct CsvReader {
    layout: Layout,
    dialect: Dialect,
    header: bool,
    infers_types: bool,
    prunes: bool,
    separator_is_stated: bool,
    schema_is_stated: bool,
    /// These are `None` if the user did not say.
    skipped_lines: Option<u64>,
    multi_line: Option<bool>,
    enforces_schema: Option<bool>,
}

struct Records {
    lines: Lines,
    text: String,
    /// How many lines were read before the record.
    lines_above: u64,
    cells: Cells,
    /// A line that left a quote open, while a later one could still close it.
    unclosed: Option<String>,
}

impl CsvReader {
    pub fn new(options: &Options, context: &Context) -> Result<Self> {
        let multi_line = options.stated_flag("multiLine")?;
        Ok(Self {
            layout: Layout::new(options, context)?,
            dialect: Dialect::new(options, &context.settings)?,
            header: options.flag("header", false)?,
            infers_types: options.flag("inferSchema", false)?,
            prunes: options.flag("columnPruning", multi_line != Some(true))?,
            separator_is_stated: options.get("sep").or(options.get("delimiter")).is_some(),
            schema_is_stated: false,
            skipped_lines: options
                .number("skipRows")
                .map_err(|_| options.invalid("skipRows", "a number of lines, from 0"))?,
            enforces_schema: options.stated_flag("enforceSchema")?,
            multi_line,
        })
    }

    fn lines(&self, piece: &Piece, may_split: bool) -> Result<Lines> {
        let mut lines = self.layout.open(piece, may_split && self.multi_line != Some(true))?;
        if piece.bytes.start == 0 {
            lines.skip(self.skipped_lines.unwrap_or_default())?;
        }
        Ok(lines)
    }

    fn records(&self, piece: &Piece) -> Result<Records> {
        // The skipped lines and the header must all belong to the first piece.
        let may_split = self.skipped_lines.is_none_or(|count| count == 0)
            || piece.bytes == (0..piece.file.length)
            || self.lines(&Piece::whole(&piece.file), true)?.position() < LEAST_FIRST_PIECE / 2;
        let (lines, cells) = (self.lines(piece, may_split)?, Cells::default());
        Ok(Records { lines, text: String::new(), lines_above: 0, cells, unclosed: None })
    }

    fn is_passed_over(&self, line: &str) -> bool {
        line.bytes().all(|byte| byte <= b' ' && self.multi_line != Some(true))
            || self.dialect.syntax.comment.is_some_and(|mark| line.starts_with(mark))
    }

    /// A file's separator, or `None` if it has no record to tell by. What is wrong with the file
    /// is reported when it is read.
    fn separator(&self, file: &DataFile, columns: Option<usize>) -> Option<String> {
        let mut lines = self.layout.open(&Piece::whole(file), false).ok()?;
        let (mut sample, mut bytes) = (Vec::new(), 0);
        for number in 0.. {
            let is_skipped = Some(number) < self.skipped_lines;
            let line = match lines.next() {
                Ok(Some(line)) => line,
                Err(_) if is_skipped && number < SAMPLE_LINES as u64 => continue,
                _ => break,
            };
            if let Some(own) = separator::declared(line).filter(|_| number == 0) {
                return Some(own.to_owned());
            }
            if !is_skipped && !self.is_passed_over(line) {
                bytes += line.len();
                sample.push(line.to_owned());
            }
            if sample.len() == SAMPLE_LINES || sample.len() > 1 && bytes > SAMPLE_BYTES {
                break;
            }
        }
        let found = separator::detect(&sample, &self.dialect.syntax, self.header, columns);
        (!sample.is_empty()).then(|| found.unwrap_or(',').to_string())
    }

    /// Moves to the next record, if there is one.
    fn advance(&self, records: &mut Records) -> Result<bool> {
        let Records { lines, text, lines_above, cells, unclosed } = records;
        let (syntax, spans) = (&self.dialect.syntax, self.multi_line == Some(true));
        loop {
            let Some(line) = lines.next()? else { return Ok(false) };
            if self.is_passed_over(line) {
                continue;
            }
            line.clone_into(text);
            *lines_above = lines.count() - 1;
            match lines.is_first().then(|| separator::declared(text)).flatten() {
                Some(own) if own == syntax.separator => {}
                Some(own) => return Err(other_separator(own, syntax)),
                None => break,
            }
        }
        if let Some(place) = unclosed
            && let Some(closes) = syntax.closes(text)
        {
            if closes {
                return Err(Error::invalid(format!(
                    "{place} has a quoted value that goes on in the next line. Set the option \
                     `multiLine` to true, or to false to read each line as a record."
                )));
            }
            *unclosed = None;
        }
        syntax.split(text, cells)?;
        if cells.is_open && self.multi_line.is_none() {
            *unclosed = Some(lines.place());
        }
        while spans
            && cells.is_open
            && let Some(line) = lines.next()?
        {
            text.extend(["\n", line]);
            check_size(text.len())?;
            if syntax.closes(line).is_some() {
                syntax.split(text, cells)?;
            }
        }
        if spans && cells.is_open {
            let message = format!("A quote is never closed in this record: {}", excerpt(text));
            return Err(Error::invalid(message));
        }
        Ok(true)
    }

    fn names(&self, cells: &Cells) -> Vec<Option<String>> {
        let name = |at| self.dialect.cell(cells, at).filter(|name| !name.is_empty());
        (0..cells.count()).map(|at| name(at).map(str::to_owned)).collect()
    }

    /// A file's first record, checked against the next for signs of another layout. `schema` is
    /// given once it is known.
    fn first_record(
        &self,
        file: &DataFile,
        schema: Option<&[Field]>,
    ) -> Result<Option<Vec<Option<String>>>> {
        let mut records = self.records(&Piece::whole(file))?;
        if !self.advance(&mut records)? {
            return Ok(None);
        }
        let row = |records: &Records| Row::new(records.lines_above, &records.text, &records.cells);
        let (names, first) = (self.names(&records.cells), records.text.clone());
        let mut rows = vec![row(&records)];
        let (mut has_next, syntax) = (self.advance(&mut records)?, &self.dialect.syntax);
        let schema = schema.map(|fields| self.cell_names(fields));
        if !self.separator_is_stated
            && names.len() == 1
            && schema.as_ref().is_none_or(|names| names.len() != 1)
            && let Some(mark) =
                separator::suspect(&first, has_next.then_some(&*records.text), syntax)
        {
            return Err(other_separator(&mark.to_string(), syntax));
        }
        // A count that leaves an empty row on top is surely one too few.
        let is_settled = self.skipped_lines.is_some_and(|count| count == 0 || !rows[0].is_empty());
        // With a schema, DROPMALFORMED drops a header that was taken for data.
        let is_harmless = !self.schema_is_stated || self.dialect.malformed.mode == Mode::Drop;
        if !self.header || is_settled || schema.is_some() && is_harmless {
            return Ok(Some(names));
        }
        while has_next && rows.len() < TITLE_RECORDS {
            rows.push(row(&records));
            // A fault further down is reported when its record is read.
            has_next = self.advance(&mut records).unwrap_or(false);
        }
        let is_schema = |row: &Row| schema.as_ref().is_some_and(|own| self.agree(&row.cells, own));
        let is_schema = schema.is_some().then_some(&is_schema as &dyn Fn(&Row) -> bool);
        match title::header_below(&rows, is_schema) {
            Some(header) => Err(title::error(&rows[0], header)),
            None => Ok(Some(names)),
        }
    }

    /// The names of the columns that have a cell in each record.
    fn cell_names<'a>(&self, fields: &'a [Field]) -> Vec<&'a str> {
        let names = fields.iter().map(|field| field.name.as_str());
        names.filter(|name| *name != self.dialect.malformed.column).collect()
    }

    fn agree(&self, header: &[String], schema: &[&str]) -> bool {
        let same = |(a, b): (&String, &&str)| self.layout.context.settings.same_name(a, b);
        header.len() == schema.len() && header.iter().zip(schema).all(same)
    }

    fn check_header(&self, names: &[Option<String>], wanted: &Wanted) -> Result<()> {
        let expected = self.cell_names(&wanted.fields);
        let names = names.iter().map(|name| name.clone().unwrap_or_default()).collect_vec();
        if self.agree(&names, &expected) {
            return Ok(());
        }
        Err(Error::invalid(format!("The header has {names:?}, but the schema has {expected:?}.")))
    }

    /// The first record of all. Columns go by position, so a file whose header has the same names
    /// in another order would have its values in the wrong columns.
    fn model(&self, files: &[DataFile]) -> Result<Vec<Option<String>>> {
        let mut model: Option<Vec<_>> = None;
        for file in files {
            let first =
                piece::tolerate(self.first_record(file, None), file, self.layout.skips_corrupt)?;
            let Some(names) = first.flatten() else { continue };
            let model = model.get_or_insert_with(|| names.clone());
            if !self.header || self.enforces_schema.is_some() {
                break;
            }
            let moved = |(own, name): &(&Option<String>, &Option<String>)| {
                own != name && own.is_some() && model.contains(own)
            };
            if let Some((Some(name), _)) = names.iter().zip(&*model).find(moved) {
                let message = format!(
                    "Its header has `{name}` in another place than the first file's. Read the files \
                     separately, or set the option `enforceSchema` to true to go by position."
                );
                return Err(in_file(file, Error::invalid(message)));
            }
        }
        Ok(model.unwrap_or_default())
    }
}

impl Reader for CsvReader {
    fn adapt(&mut self, files: &[DataFile], stated: Option<&[Field]>) {
        self.schema_is_stated = stated.is_some();
        let columns = stated.map(|fields| self.cell_names(fields).len());
        let files = files.iter().filter(|file| file.length > 0 && !self.separator_is_stated);
        let found = files.take(SAMPLE_FILES).find_map(|file| self.separator(file, columns));
        if let Some(separator) = found {
            self.dialect.syntax.separator = separator;
        }
    }

    fn infer(&self, files: &[DataFile]) -> Result<Vec<Field>> {
        let first = self.model(files)?;
        let mut types = vec![Type::Null; first.len()];
        let observe = |seen: &mut Vec<Type>, piece: &Piece| {
            seen.resize(first.len(), Type::Null);
            let mut records = self.records(piece)?;
            if self.header && piece.bytes.start == 0 {
                self.advance(&mut records)?;
            }
            while self.advance(&mut records)? {
                let is_own = |(at, name): (usize, &Option<String>)| {
                    self.dialect.cell(&records.cells, at) == name.as_deref()
                };
                // As in Spark, a header that comes again does not make every column a string.
                if !self.header || !first.iter().enumerate().all(is_own) {
                    self.dialect.observe(seen, &records.cells);
                }
            }
            Ok(())
        };
        let read = if self.infers_types { files } else { &[] };
        for seen in piece::fold(read, self.layout.skips_corrupt, observe)? {
            types.iter_mut().zip(&seen).for_each(|(ty, own)| *ty = self.dialect.wider(ty, own));
        }
        let key = |name: &String| match self.layout.context.settings.case_sensitive {
            true => name.clone(),
            false => name.to_lowercase(),
        };
        let uses = first.iter().flatten().counts_by(key);
        let names = first.iter().enumerate().map(|(at, name)| {
            let name = name.as_ref().filter(|_| self.header)?;
            Some(if uses.get(&key(name)) > Some(&1) { format!("{name}{at}") } else { name.clone() })
        });
        Ok(inferred_fields(&names.collect_vec(), types))
    }

    fn check(&self, wanted: &Wanted) -> Result<()> {
        rows::check_corrupt_column(wanted, &self.dialect.malformed, "")
    }

    fn read(self: Arc<Self>, piece: &Piece, wanted: &Arc<Wanted>) -> Result<Batches> {
        let converter =
            Converter::new(&wanted.fields, &wanted.columns, self.prunes, &self.dialect)?;
        let (mut records, mut row) = (self.records(piece)?, Vec::new());
        if piece.bytes.start == 0
            && let Some(names) = self.first_record(&piece.file, Some(&wanted.fields))?
            && self.header
        {
            if self.enforces_schema == Some(false) {
                self.check_header(&names, wanted)?;
            }
            self.advance(&mut records)?;
        }
        Ok(rows::batches(wanted, move |rows| {
            if !self.advance(&mut records)? {
                return Ok(None);
            }
            if !rows.attempt(|columns, _| converter.append(&records.cells, &self.dialect, columns))
                && converter.convert(&records.text, &records.cells, &self.dialect, &mut row)?
            {
                rows.push(row.drain(..))?;
            }
            Ok(Some(records.text.len()))
        }))
    }
}
