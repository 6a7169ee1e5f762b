//! What is expected of one column, or of several as a key.

use arrow::datatypes::DataType;
use itertools::Itertools;

/// What is known of a column.
#[derive(Clone, Copy)]
pub struct Values {
    pub distinct: f64,
    /// The distinct values and the rows of its table, before any filter.
    pub domain: f64,
    pub table_rows: f64,
    /// The scan that it comes from, and that scan's rows.
    pub scan: Option<(usize, f64)>,
    /// Whether an index finds the step's rows by it.
    pub indexed: bool,
    /// Whether a list of its wanted values would spare most of the step's work.
    pub narrows: bool,
    /// The work of sending, hashing or summing a value.
    pub weight: f64,
}

impl Values {
    pub fn unknown(ty: &DataType, rows: f64) -> Self {
        let weight = match ty {
            DataType::Decimal128(..) | DataType::Decimal256(..) => 0.12,
            DataType::Boolean => 0.05,
            _ if ty.is_primitive() => 0.05,
            _ => 0.1,
        };
        Self {
            distinct: rows,
            domain: rows,
            table_rows: rows,
            scan: None,
            indexed: false,
            narrows: true,
            weight,
        }
    }

    pub fn among(self, rows: f64) -> Self {
        Self { distinct: self.distinct.min(rows).max(1.0), ..self }
    }

    /// Several columns as one key. Those of one scan have no more combinations than it has rows.
    pub fn together(keys: &[Self], rows: f64) -> Self {
        let scans = keys.iter().into_group_map_by(|key| key.scan.map(|(scan, _)| scan));
        let of_scan = |keys: &Vec<&Self>| {
            let most = keys.iter().find_map(|key| key.scan).map_or(rows, |(_, rows)| rows);
            keys.iter().map(|key| key.distinct).product::<f64>().min(most)
        };
        let table_rows = keys.iter().map(|key| key.table_rows).fold(1.0, f64::max);
        Self {
            distinct: scans.values().map(of_scan).product::<f64>().min(rows).max(1.0),
            domain: keys.iter().map(|key| key.domain).product::<f64>().min(table_rows),
            table_rows,
            scan: None,
            indexed: keys.iter().any(|key| key.indexed),
            narrows: keys.iter().any(|key| key.narrows),
            weight: keys.iter().map(|key| key.weight).sum(),
        }
    }
}

/// How many keys two sides have in common. The side with the wider domain is often a calendar, of
/// which the other uses a small part; a few rows that are picked from it are then taken to lie in
/// that part, since that is what queries ask for.
pub fn shared_keys(a: Values, b: Values) -> f64 {
    let (narrow, wide) = if a.domain <= b.domain { (a, b) } else { (b, a) };
    let found = match wide.distinct <= narrow.domain {
        true => wide.distinct / narrow.domain,
        false => (wide.distinct / wide.domain).sqrt().max(0.25),
    };
    (narrow.distinct * found.min(1.0)).min(wide.distinct)
}
