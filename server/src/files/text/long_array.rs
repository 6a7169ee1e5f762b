//! A JSON record that is an array of more rows than a batch holds. It is parsed an element at a
//! time, since its parsed form and its rows are many times larger than its text.

use crate::batch;
use crate::spark::json::{Dialect, Document, Kind, Node};
use crate::spark::value::Value;

const SPACES: [char; 4] = [' ', '\t', '\n', '\r'];
/// What one value takes in a parsed document, and again in a row.
const VALUE_BYTES: usize = size_of::<Value>();

fn count(byte: u8, text: &str) -> usize {
    memchr::memchr_iter(byte, text.as_bytes()).count()
}

/// Whether a record is an array that is too long to be read at once, if each object in it becomes
/// a row of `row_bytes`.
pub fn is_long(record: &str, row_bytes: usize) -> bool {
    let most = 4 * batch::target_bytes();
    record.len().saturating_mul(row_bytes + VALUE_BYTES) > most
        && record.trim_start_matches(SPACES).starts_with('[')
        && count(b'{', record).saturating_mul(row_bytes) + count(b',', record) * VALUE_BYTES > most
}

pub struct LongArray {
    text: String,
    /// Where the next element is, if there is one.
    next: Option<usize>,
}

impl LongArray {
    /// Visits each object. Gives nothing if the record turns out not to be just an array of them.
    pub fn survey(record: &str, dialect: &Dialect, mut visit: impl FnMut(Node)) -> Option<usize> {
        let (first, mut document) = (record.find('[').map(|at| at + 1), Document::default());
        let mut next = first;
        while let Some(start) = next {
            let (node, after) = element(record, start, &mut document, dialect)?;
            visit(node);
            next = after;
        }
        first
    }

    /// `first` is what [`Self::survey`] gave.
    pub fn new(record: &str, first: usize) -> Self {
        Self { text: record.to_owned(), next: Some(first) }
    }

    /// The next object, and the whole record.
    pub fn next<'a>(
        &'a mut self,
        document: &'a mut Document,
        dialect: &Dialect,
    ) -> Option<(Node<'a>, &'a str)> {
        let (node, after) = element(&self.text, self.next?, document, dialect)?;
        self.next = after;
        Some((node, &self.text))
    }
}

/// The object that starts at a position, and the position of the next.
fn element<'a>(
    text: &'a str,
    start: usize,
    document: &'a mut Document,
    dialect: &Dialect,
) -> Option<(Node<'a>, Option<usize>)> {
    let (node, after) = document.parse(&text[start..], dialect.leniency).ok()??;
    let after = after.trim_start_matches(SPACES);
    let next = match after.strip_prefix(',') {
        Some(rest) => Some(text.len() - rest.len()),
        None if after.trim_end_matches(SPACES) == "]" => None,
        None => return None,
    };
    (node.kind() == Kind::Object).then_some((node, next))
}
