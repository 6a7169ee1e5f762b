//! Tells a title, or a row of group names, from the header below it. A spreadsheet pads such a row
//! with separators, so it differs from a header only by its empty cells and by what follows it.

use itertools::Itertools;

use crate::error::Error;
use crate::spark::csv::Cells;
use crate::spark::record::excerpt;

/// One of a file's first records.
pub struct Row {
    /// How many lines of the file come before it.
    pub lines_above: u64,
    pub text: String,
    pub cells: Vec<String>,
    /// Its one empty cell is `""`, which is how a column with an empty name is written.
    names_all: bool,
}

impl Row {
    pub fn new(lines_above: u64, text: &str, cells: &Cells) -> Self {
        let all = || (0..cells.count()).filter_map(|at| cells.get(at));
        let empty = all().filter(|(text, _)| text.trim().is_empty());
        Self {
            lines_above,
            text: excerpt(text),
            cells: all().map(|(text, _)| excerpt(text.trim())).collect(),
            names_all: matches!(empty.exactly_one(), Ok((_, true))),
        }
    }

    fn cell(&self, at: usize) -> Option<&str> {
        self.cells.get(at).map(String::as_str).filter(|cell| !cell.is_empty())
    }

    /// The positions of the cells that are not empty.
    fn filled(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.len()).filter(|at| self.cell(*at).is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.filled().next().is_none()
    }

    /// Only leading columns lack a name, as when pandas writes its index.
    fn follows_index(&self, used: &[usize]) -> bool {
        let named = used.iter().skip_while(|at| self.cell(**at).is_none()).collect_vec();
        !named.is_empty() && named.into_iter().all(|at| self.cell(*at).is_some())
    }

    /// Every cell could be a column's name: it is a word, or one of several years.
    fn is_names(&self) -> bool {
        let cells = self.filled().filter_map(|at| self.cell(at));
        let others = cells.filter(|cell| !is_word(cell)).collect_vec();
        let is_year = |cell: &&str| matches!(cell.parse::<u16>(), Ok(1900..2100));
        others.len() != 1 && others.iter().all(is_year)
    }
}

/// Not a number, a date or a time.
fn is_word(cell: &str) -> bool {
    let is_dated = cell.split_once('-').is_some_and(|(year, _)| year.parse::<u16>().is_ok());
    cell.contains(char::is_alphabetic) && cell.parse::<f64>().is_err() && !is_dated
}

/// The real header, if the first row is not it. With a schema the header's names are not used, so
/// only a row that is surely no data counts: `is_schema` says whether one has the schema's names.
pub fn header_below<'a>(
    rows: &'a [Row],
    is_schema: Option<&dyn Fn(&Row) -> bool>,
) -> Option<&'a Row> {
    let (first, rest) = rows.split_first().filter(|(first, _)| !first.names_all)?;
    let used = rows.iter().flat_map(Row::filled).sorted().dedup().collect_vec();
    let named = first.filled().count();
    let is_wide = |row: &Row| {
        let count = row.filled().count();
        count > named && (3 * count > 2 * used.len() || count > 1 && row.follows_index(&used))
    };
    let widest = || rest.iter().rev().max_by_key(|row| (row.filled().count(), row.filled().last()));
    let header = rest.iter().find(|row| is_wide(row)).or_else(widest)?;
    let gaps = header.filled().filter(|at| first.cell(*at).is_none()).collect_vec();
    if gaps.is_empty() {
        return None;
    }
    let (above, below): (Vec<_>, Vec<_>) = rest
        .iter()
        .filter(|row| row.lines_above != header.lines_above)
        .partition(|row| row.lines_above < header.lines_above);
    // One wide row among narrow ones is a malformed record, not the top of a table.
    let data = below.iter().filter(|row| !row.is_empty()).collect_vec();
    let wide = data.iter().filter(|row| gaps.iter().any(|at| row.cell(*at).is_some())).count();
    let heads_table = match data.len() {
        0 => above.iter().all(|row| row.is_empty()),
        all => 2 * wide >= all,
    };
    let gaps = gaps.len();
    let heads_numbers = header.filled().any(|at| {
        let mut values = below.iter().filter_map(|row| row.cell(at)).peekable();
        header.cell(at).is_some_and(is_word)
            && values.peek().is_some()
            && values.all(|value| !is_word(value))
    });
    let begins_with_word =
        header.filled().next().and_then(|at| header.cell(at)).is_some_and(is_word);
    let is_title = match is_schema {
        Some(is_schema) if is_schema(header) => true,
        _ if first.follows_index(&used) => false,
        None if first.cells.len() == 1 => true,
        _ if !heads_table => false,
        Some(_) => header.is_names() && heads_numbers,
        None if header.is_names() => gaps >= named || heads_numbers,
        None => gaps > named && (begins_with_word || above.iter().any(|row| row.is_empty())),
    };
    is_title.then_some(header)
}

pub fn error(title: &Row, header: &Row) -> Error {
    let comment = match title.text.starts_with('#') {
        true => " Notes that begin with # are also skipped with the option `comment`.",
        false => "",
    };
    Error::invalid(format!(
        "Line {}, {:?}, seems to be a title or a row of group names above the header in line {}, \
         {:?}. Set the option `skipRows` to {} to begin there, or to {} to take the file as it \
         is.{comment}",
        title.lines_above + 1,
        title.text,
        header.lines_above + 1,
        header.text,
        header.lines_above,
        if title.is_empty() { 0 } else { title.lines_above },
    ))
}
