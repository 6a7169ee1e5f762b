//! CSV files: headers, comments, cells that span lines, and the signs that a file needs an option
//! which the user has not given.

use std::sync::Arc;

use itertools::Itertools;

use super::lines::{Layout, Lines, check_size};
use super::rows;
use crate::error::{Error, Result};
use crate::files::listing::DataFile;
use crate::files::piece::{self, Piece, in_file};
use crate::files::{Batches, Context, Reader, Wanted};
use crate::spark::csv::{Cells, Converter, Dialect, inferred_fields};
use crate::spark::record::{Options, excerpt};
use crate::spark::types::{Field, Type};

/// How many lines of notes above a header are noticed.
const TITLE_LINES: usize = 20;
const OTHER_SEPARATORS: [char; 3] = [';', '\t', '|'];

pub struct CsvReader {
    layout: Layout,
    dialect: Dialect,
    header: bool,
    infers_types: bool,
    prunes: bool,
    separator_is_stated: bool,
    /// These are `None` if the user did not say.
    multi_line: Option<bool>,
    enforces_schema: Option<bool>,
}

struct Records {
    lines: Lines,
    text: String,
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
            enforces_schema: options.stated_flag("enforceSchema")?,
            multi_line,
        })
    }

    fn records(&self, piece: &Piece) -> Result<Records> {
        let lines = self.layout.open(piece, self.multi_line != Some(true))?;
        Ok(Records { lines, text: String::new(), cells: Cells::default(), unclosed: None })
    }

    /// Moves to the next record, if there is one.
    fn advance(&self, records: &mut Records) -> Result<bool> {
        let (Records { lines, text, cells, unclosed }, syntax) = (records, &self.dialect.syntax);
        let spans = self.multi_line == Some(true);
        loop {
            let Some(line) = lines.next()? else { return Ok(false) };
            let is_blank = line.bytes().all(|byte| byte <= b' ' && !spans);
            if is_blank || syntax.comment.is_some_and(|mark| line.starts_with(mark)) {
                continue;
            }
            line.clone_into(text);
            // Excel heeds a first line that names the separator.
            match text.strip_prefix("sep=").filter(|own| own.len() == 1 && lines.is_first()) {
                Some(own) if own == syntax.separator => {}
                Some(own) => return Err(other_separator(own)),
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

    /// A file's first record, checked against its second for signs of another layout. `columns` is
    /// how many the schema has, once that is known.
    fn first_record(
        &self,
        file: &DataFile,
        columns: Option<usize>,
    ) -> Result<Option<Vec<Option<String>>>> {
        let mut records =
            self.records(&Piece { file: file.clone(), number: 0, bytes: 0..file.length })?;
        if !self.advance(&mut records)? {
            return Ok(None);
        }
        let (names, first) = (self.names(&records.cells), records.text.clone());
        let is_one_quoted = first.starts_with('"') && first.matches('"').count() == 2;
        let second = self.advance(&mut records)?.then_some(&records.text);
        let separates = |mark: &char| {
            let count = first.matches(*mark).count();
            count > 0 && second.is_none_or(|second| second.matches(*mark).count() >= count)
        };
        if !self.separator_is_stated
            && names.len() == 1
            && columns != Some(1)
            && !(is_one_quoted && first.ends_with('"'))
            && let Some(mark) = OTHER_SEPARATORS.into_iter().find(separates)
        {
            return Err(other_separator(&mark.to_string()));
        }
        let may_be_title = second.is_some() && names.len() == 1 && self.header && columns.is_none();
        for _ in 0..if may_be_title { TITLE_LINES } else { 0 } {
            if records.cells.count() > 1 {
                return Err(Error::invalid(format!(
                    "The header has one name, {:?}, but a later line has {} cells. Remove a title \
                     above the header or skip it with the option `comment`, or give a schema.",
                    excerpt(&first),
                    records.cells.count()
                )));
            }
            self.advance(&mut records)?;
        }
        Ok(Some(names))
    }

    fn check_header(&self, names: &[Option<String>], wanted: &Wanted) -> Result<()> {
        let fields =
            wanted.fields.iter().filter(|field| field.name != self.dialect.malformed.column);
        let (expected, settings) =
            (fields.map(|f| &f.name).collect_vec(), &self.layout.context.settings);
        let names = names.iter().map(|name| name.as_deref().unwrap_or_default()).collect_vec();
        let same = |(a, b): (&&str, &&String)| settings.same_name(a, b);
        if names.len() == expected.len() && names.iter().zip(&expected).all(same) {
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

fn other_separator(mark: &str) -> Error {
    Error::invalid(format!(
        "Its cells seem to be separated by {mark:?}. Set the option `sep` to that, or to \",\" to \
         read the file as it is."
    ))
}

impl Reader for CsvReader {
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
            && let Some(names) = self.first_record(&piece.file, Some(wanted.fields.len()))?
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
            if converter.convert(&records.text, &records.cells, &self.dialect, &mut row)? {
                rows.push(row.drain(..));
            }
            Ok(Some(records.text.len()))
        }))
    }
}
