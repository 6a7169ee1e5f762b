//! JSON files: a value on each line, or with `multiLine` values that span lines. An object is a
//! row, and so is each object of an array.

use std::sync::Arc;

use super::lines::{Layout, Lines};
use super::long_array::{self, LongArray};
use super::rows::{self, Rows};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::files::listing::DataFile;
use crate::files::piece::{self, Piece};
use crate::files::{Batches, Context, Reader, Wanted};
use crate::spark::json::{Converter, Dialect, Document, Kind, Node, Shape};
use crate::spark::record::{Mode, Options, malformed};
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

/// With `multiLine`, a larger file is parsed in parts.
const PART_BYTES: usize = 8 << 20;
const SPANS_LINES: &str = " If the JSON values span lines, set the option `multiLine` to true.";
const BETWEEN_VALUES: [char; 5] = [' ', '\t', '\n', '\r', ','];
const NOT_AN_OBJECT: &str = "it is not an object or an array of objects";

pub struct JsonReader {
    layout: Layout,
    dialect: Dialect,
    /// `None` if the user did not say.
    multi_line: Option<bool>,
}

/// The texts that are parsed one at a time.
struct Records {
    lines: Lines,
    /// With `multiLine`: the text that was last given out, and what is read and is not yet.
    parts: Option<(String, String)>,
}

impl Records {
    /// A text, and whether it may be parsed. As in Spark, a line with an invalid byte is malformed,
    /// while with `multiLine` the byte is only replaced.
    fn next(&mut self, dialect: &Dialect) -> Result<Option<(&str, bool)>> {
        let Some((record, ahead)) = &mut self.parts else { return self.lines.next_checked() };
        *record = std::mem::take(ahead);
        while self.lines.extend(record, record.len().max(PART_BYTES))? {
            if let Some(rest) = cut(record, dialect) {
                *ahead = rest;
                break;
            }
        }
        Ok((!record.is_empty()).then_some((record.as_str(), true)))
    }
}

/// Ends the start of a large file after its last whole value, and returns the rest. An array that
/// is cut becomes two.
fn cut(text: &mut String, dialect: &Dialect) -> Option<String> {
    let (mut document, mut rest) = (Document::default(), text.trim_start());
    // The parsed form of one long array would be large, and its elements are tried below.
    while !long_array::is_long(rest, 0)
        && let Ok(Some((_, after))) = document.parse(rest, dialect.leniency)
    {
        rest = after.trim_start_matches(BETWEEN_VALUES);
    }
    if rest.len() < text.trim_start().len() {
        return Some(text.split_off(text.len() - rest.len()));
    }
    let (mut rest, mut comma) = (rest.strip_prefix('[')?, None);
    while let Ok(Some((_, after))) = document.parse(rest, dialect.leniency) {
        if let Some(after) = after.trim_start().strip_prefix(']') {
            let rest = after.trim_start_matches(BETWEEN_VALUES).len();
            return Some(text.split_off(text.len() - rest));
        }
        let Some(after) = after.trim_start().strip_prefix(',') else { break };
        (rest, comma) = (after, Some(text.len() - after.len() - 1));
    }
    let rest = format!("[{rest}");
    text.replace_range(comma?.., "]");
    Some(rest)
}

impl JsonReader {
    pub fn new(options: &Options, context: &Context) -> Result<Self> {
        Ok(Self {
            layout: Layout::new(options, context)?,
            dialect: Dialect::new(options, &context.settings)?,
            multi_line: options.stated_flag("multiLine")?,
        })
    }

    fn records(&self, piece: &Piece) -> Result<Records> {
        let multi_line = self.multi_line == Some(true);
        let lines = self.layout.open(piece, !multi_line)?;
        Ok(Records { lines, parts: multi_line.then(Default::default) })
    }

    /// Visits each value of a record, or the reason why there is none. Spark ignores all that
    /// follows the first value; here that is so only for what is not an object or an array.
    fn values(
        &self,
        (record, is_valid): (&str, bool),
        document: &mut Document,
        mut visit: impl FnMut(Result<Node, &str>, &str) -> Result<()>,
    ) -> Result<()> {
        if !is_valid {
            return visit(Err("it has bytes that are not valid in its encoding"), record);
        }
        let mut rest = record;
        loop {
            match document.parse(rest, self.dialect.leniency) {
                Ok(Some((node, after))) => {
                    let alone = rest.len() == record.len() && !after.contains(['{', '[']);
                    visit(Ok(node), if alone { record } else { node.raw() })?;
                    rest = after.trim_start_matches(BETWEEN_VALUES);
                }
                Ok(None) => return Ok(()),
                Err(cause) => return visit(Err(cause), rest),
            }
            if !rest.starts_with(['{', '[']) {
                return Ok(());
            }
        }
    }

    /// Widens `shape` to fit a value that is a row or rows, and says whether it is.
    fn observe(&self, shape: &mut Shape, node: Node) -> bool {
        let is_row = |node: Node| matches!(node.kind(), Kind::Object | Kind::Null);
        match node.kind() {
            Kind::Array if node.items().all(is_row) => {
                node.items().for_each(|item| shape.observe(item, &self.dialect));
            }
            _ if is_row(node) => shape.observe(node, &self.dialect),
            _ => return false,
        }
        true
    }
}

impl Reader for JsonReader {
    fn infer(&self, files: &[DataFile]) -> Result<Vec<Field>> {
        let policy = &self.dialect.malformed;
        let shapes = piece::fold(files, self.layout.skips_corrupt, |shape: &mut Shape, piece| {
            let (mut records, mut document) = (self.records(piece)?, Document::default());
            while let Some(record) = records.next(&self.dialect)? {
                if record.1 && long_array::is_long(record.0, 0) {
                    let mut own = Shape::default();
                    let observe = |node: Node| own.observe(node, &self.dialect);
                    if LongArray::survey(record.0, &self.dialect, observe).is_some() {
                        shape.merge(own);
                        continue;
                    }
                }
                self.values(record, &mut document, |parsed, text| {
                    match (parsed.map(|node| self.observe(shape, node)), policy.mode) {
                        (Ok(true), _) | (_, Mode::Drop) => {}
                        (cause, Mode::Fail) => {
                            return Err(malformed(text, cause.err().unwrap_or(NOT_AN_OBJECT)));
                        }
                        (_, Mode::Permissive) => {
                            let column = (policy.column.clone(), Shape::Scalar(Type::String));
                            shape.merge(Shape::Object([column].into()));
                        }
                    }
                    Ok(())
                })?;
            }
            Ok(())
        })?;
        let mut all = Shape::default();
        shapes.into_iter().for_each(|shape| all.merge(shape));
        Ok(match all.ty(&self.dialect) {
            Some(Type::Struct(fields)) => fields.to_vec(),
            _ => Vec::new(),
        })
    }

    fn check(&self, wanted: &Wanted) -> Result<()> {
        let hint = if self.multi_line.is_none() { SPANS_LINES } else { "" };
        rows::check_corrupt_column(wanted, &self.dialect.malformed, hint)
    }

    fn read(self: Arc<Self>, piece: &Piece, wanted: &Arc<Wanted>) -> Result<Batches> {
        let fields: Vec<_> = wanted.projected().cloned().collect();
        let (width, corrupt) = (fields.len(), self.dialect.malformed.position(&fields)?);
        let converter = Converter::new(&Type::record(fields), |node| node.raw().to_owned());
        let converter = converter.ignoring(&self.dialect.malformed.column);
        // With no column to show them in, the lines of an indented file would all be NULL rows.
        let mut suspects_indented = piece.bytes.start == 0
            && self.multi_line.is_none()
            && self.dialect.malformed.position(&wanted.fields)?.is_none();
        let (mut records, mut document) = (self.records(piece)?, Document::default());
        let mut found = Vec::new();
        let mode = self.dialect.malformed.mode;
        // With the fault of any of its rows, which makes them all malformed.
        let mut long: Option<(LongArray, Option<String>)> = None;
        Ok(rows::batches(wanted, move |rows: &mut Rows| {
            if let Some((array, fault)) = &mut long
                && let Some((node, text)) = array.next(&mut document, &self.dialect)
            {
                let mut row = match converter.convert(node, &self.dialect, &mut None) {
                    Some(Value::Struct(row)) => row,
                    _ => vec![Value::Null; width],
                };
                let slot = corrupt.and_then(|at| row.get_mut(at));
                let copied = if slot.is_some() && fault.is_some() { text.len() } else { 0 };
                if fault.as_ref().map_or(Ok(true), |cause| mode.keeps(text, cause, slot))? {
                    rows.push(row)?;
                }
                return Ok(Some(node.raw().len() + copied));
            }
            long = None;
            let Some((record, is_valid)) = records.next(&self.dialect)? else { return Ok(None) };
            if std::mem::take(&mut suspects_indented) && matches!(record.trim(), "{" | "[" | "[{") {
                return Err(Error::invalid(format!("Line 1 is only a bracket.{SPANS_LINES}")));
            }
            let copied = corrupt.map_or(0, |_| record.len());
            if is_valid && long_array::is_long(record, size_of::<Value>() * (width + 1) + copied) {
                let mut fault = None;
                let test = |node: Node| drop(converter.convert(node, &self.dialect, &mut fault));
                if let Some(first) = LongArray::survey(record, &self.dialect, test) {
                    long = Some((LongArray::new(record, first), fault));
                    return Ok(Some(0));
                }
            }
            self.values((record, is_valid), &mut document, |parsed, text| {
                if let Ok(node) = parsed
                    && rows.attempt(|to, row| converter.append_object(node, &self.dialect, to, row))
                {
                    return Ok(());
                }
                let mut fault = parsed.err().map(str::to_owned);
                let mut add = |node: Node| match converter.convert(node, &self.dialect, &mut fault)
                {
                    Some(Value::Struct(row)) => {
                        found.push(row);
                        true
                    }
                    _ => false,
                };
                let are_rows = parsed.is_ok_and(|node| match node.kind() {
                    Kind::Array => node.items().all(&mut add),
                    _ => add(node),
                });
                if !are_rows {
                    found = vec![vec![Value::Null; width]];
                    fault.get_or_insert_with(|| NOT_AN_OBJECT.to_owned());
                }
                if fault.is_some() && corrupt.is_some() {
                    room::check(found.len() * text.len())?;
                }
                for mut row in found.drain(..) {
                    let slot = corrupt.and_then(|at| row.get_mut(at));
                    if fault.as_ref().map_or(Ok(true), |cause| mode.keeps(text, cause, slot))? {
                        rows.push(row)?;
                    }
                }
                Ok(())
            })?;
            Ok(Some(record.len()))
        }))
    }
}
