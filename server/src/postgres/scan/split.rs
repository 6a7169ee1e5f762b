//! How a scan is divided among connections.

use std::fmt;
use std::num::NonZeroU64;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive};
use itertools::Itertools;

use crate::error::{Class, Error, Result};
use crate::postgres::catalog::{BaseTable, Column, Heap, Kind, Relation, page_bound};
use crate::postgres::options::{Partitioning, invalid};
use crate::postgres::scope::OLDER_THAN_SNAPSHOT;
use crate::postgres::sql::{Literal, Op, RawSql, Sql};
use crate::postgres::wall_clock;
use crate::spark::cast::{Mode, cast_array};
use crate::spark::settings::Settings;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::Zone;

/// Tables smaller than this, 8 MiB, are read whole.
const LEAST_PAGES: u64 = 1024;
/// Ranges are long enough to hide a statement's round trip, and short enough to end together.
const RANGE_PAGES: (u64, u64) = (256, 4096);
const RANGES_PER_READER: u64 = 4;
const MAX_PARTITIONS: usize = 100_000;

#[derive(Clone, Debug)]
pub enum Split {
    Whole,
    /// Page ranges of the heap, which the readers take from a shared queue. The last is open, for
    /// the table may grow before the snapshot is taken.
    Pages {
        ranges: u64,
        step: u64,
        readers: usize,
        /// The table's name, if it has partitions or children.
        parent: Option<Arc<str>>,
        /// Present if the source is a view or query over the table.
        base: Option<Arc<BaseTable>>,
    },
    /// Spark's `partitionColumn` with bounds; the outer ranges are open.
    Ranges {
        column: Sql,
        cuts: Vec<Literal>,
    },
    /// `format("postgres")`: a whole number modulo `count`.
    Modulo {
        key: Sql,
        count: usize,
    },
    /// One caller-written predicate for each partition.
    Predicates(Vec<RawSql>),
    /// The finished statements of another split, as workers are sent them. They are taken from a
    /// shared queue, like pages.
    Rendered {
        /// The query that describes their source.
        described: Arc<str>,
        statements: Arc<[String]>,
        readers: usize,
        parent: Option<Arc<str>>,
        views_check: Option<Arc<str>>,
    },
}

impl Split {
    pub fn requested(
        partitioning: &Partitioning,
        relation: &Relation,
        settings: &Settings,
    ) -> Result<Option<Self>> {
        let split = match partitioning {
            Partitioning::Automatic => return Ok(None),
            Partitioning::Predicates(predicates) => Self::Predicates(predicates.clone()),
            Partitioning::Modulo { column, count } => {
                let column = find(column, relation, settings)?;
                let name = column.tested(Sql::column(&column.name));
                let key = match &column.pg.kind {
                    _ if *count == 1 => return Ok(Some(Self::Whole)),
                    kind if column.pg.is_array || !kind.is_number() => {
                        return Err(unfit(column, "numeric"));
                    }
                    kind if kind.is_integer() => name,
                    _ => Sql::Call("floor", vec![name.cast("numeric")]),
                };
                Self::Modulo { key, count: limited(*count)? }
            }
            Partitioning::Ranges { column, lower, upper, count } => {
                ranges(find(column, relation, settings)?, [lower, upper], *count, settings)?
            }
        };
        Ok(Some(split))
    }

    /// A range is read through the parent table, so it covers those pages of every partition.
    pub fn pages(heap: Heap, readers: usize) -> Option<Self> {
        let wanted = heap.total / (readers as u64).saturating_mul(RANGES_PER_READER).max(1);
        let ranges = heap.total.div_ceil(wanted.clamp(RANGE_PAGES.0, RANGE_PAGES.1));
        let step = heap.longest.div_ceil(ranges.max(1)).max(1);
        let ranges = heap.longest.div_ceil(step);
        let readers = readers.min(ranges.try_into().unwrap_or(usize::MAX));
        let pages = Self::Pages { ranges, step, readers, parent: heap.parent, base: heap.base };
        (heap.total >= LEAST_PAGES && readers > 1).then_some(pages)
    }

    /// The table whose partitions the statements leave out if they are newer than the snapshot.
    pub fn parent(&self) -> Option<&Arc<str>> {
        match self {
            Self::Pages { parent, .. } | Self::Rendered { parent, .. } => parent.as_ref(),
            _ => None,
        }
    }

    /// The table that its filters are on, if that is not the source itself.
    pub fn base(&self) -> Option<&BaseTable> {
        match self {
            Self::Pages { base, .. } => base.as_deref(),
            _ => None,
        }
    }

    /// See [`BaseTable::views_check`].
    pub fn views_check(&self) -> Option<&Arc<str>> {
        match self {
            Self::Rendered { views_check, .. } => views_check.as_ref(),
            _ => self.base()?.views_check.as_ref(),
        }
    }

    /// The number of DataFusion partitions.
    pub fn partitions(&self) -> usize {
        match self {
            Self::Whole => 1,
            Self::Pages { readers, .. } | Self::Rendered { readers, .. } => *readers,
            Self::Ranges { cuts, .. } => cuts.len() + 1,
            Self::Modulo { count, .. } => *count,
            Self::Predicates(predicates) => predicates.len(),
        }
    }

    /// The number of statements.
    pub fn pieces(&self) -> usize {
        match self {
            Self::Pages { ranges, .. } => *ranges as usize,
            Self::Rendered { statements, .. } => statements.len(),
            other => other.partitions(),
        }
    }

    /// What selects the rows of one statement.
    pub fn filters(&self, piece: usize) -> Vec<Sql> {
        let number = |n: usize| Literal::Integer(n as i128);
        match self {
            Self::Whole | Self::Rendered { .. } => Vec::new(),
            Self::Pages { ranges, step, parent, .. } => {
                let bound = |range: u64, op| {
                    (1..*ranges).contains(&range).then(|| page_bound(op, range * step))
                };
                let old = parent.as_ref().and_then(|_| RawSql::new(OLDER_THAN_SNAPSHOT));
                let (start, end) = (bound(piece as u64, Op::GtEq), bound(piece as u64 + 1, Op::Lt));
                [start, end, old.map(Sql::Raw)].into_iter().flatten().collect()
            }
            Self::Ranges { column, cuts } => {
                let bound = |cut: usize, op| Some(column.clone().op(op, cuts.get(cut)?.clone()));
                match (
                    piece.checked_sub(1).and_then(|cut| bound(cut, Op::GtEq)),
                    bound(piece, Op::Lt),
                ) {
                    (None, Some(below)) => vec![below.or(column.clone().test("IS NULL"))],
                    (above, below) => above.into_iter().chain(below).collect(),
                }
            }
            Self::Modulo { key, count } => {
                // PostgreSQL's remainder has the sign of the key.
                let signed = key.clone().op(Op::Modulo, number(*count));
                let remainder = signed.op(Op::Plus, number(*count)).op(Op::Modulo, number(*count));
                if piece > 0 {
                    return vec![remainder.op(Op::Eq, number(piece))];
                }
                // The first takes all that no other does: NULL and NaN too.
                let others = remainder
                    .clone()
                    .op(Op::Gt, number(0))
                    .and(remainder.op(Op::Lt, number(*count)));
                vec![others.test("IS NOT TRUE")]
            }
            Self::Predicates(predicates) => {
                predicates.get(piece).cloned().map(Sql::Raw).into_iter().collect()
            }
        }
    }
}

impl fmt::Display for Split {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pieces = self.pieces();
        match self {
            Self::Whole => f.write_str("one statement"),
            Self::Pages { readers, .. } => {
                write!(f, "{pieces} page ranges on up to {readers} connections")
            }
            Self::Ranges { column, .. } => write!(f, "{pieces} ranges of {column}"),
            Self::Modulo { key, .. } => write!(f, "{key} modulo {pieces}"),
            Self::Predicates(_) => write!(f, "{pieces} predicates"),
            Self::Rendered { .. } => write!(f, "{pieces} statements"),
        }
    }
}

fn find<'a>(name: &str, relation: &'a Relation, settings: &Settings) -> Result<&'a Column> {
    let unquoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
    let unquoted = unquoted.map(|name| name.replace("\"\"", "\""));
    let named = |name: &str| relation.columns.iter().find(|c| settings.same_name(&c.name, name));
    named(name).or_else(|| named(&unquoted?)).map(Arc::as_ref).ok_or_else(|| {
        let names: Vec<_> = relation.columns.iter().map(|column| column.name.as_str()).collect();
        let message =
            format!("The `partitionColumn` {name} is not among the columns: {}.", names.join(", "));
        Error::plain(Class::Analysis, message)
    })
}

fn unfit(column: &Column, expected: &str) -> Error {
    let (name, ty) = (&column.name, &column.pg.name);
    Error::plain(
        Class::Analysis,
        format!("The `partitionColumn` {name} must be {expected}, and is {ty}."),
    )
}

fn limited(count: usize) -> Result<usize> {
    let too_many =
        || invalid("numPartitions", &count.to_string(), &format!("at most {MAX_PARTITIONS}"));
    (count <= MAX_PARTITIONS).then_some(count).ok_or_else(too_many)
}

fn ranges(
    column: &Column,
    bounds: [&String; 2],
    count: usize,
    settings: &Settings,
) -> Result<Split> {
    let ty = match &column.pg.kind {
        _ if column.pg.is_array => None,
        Kind::Date => Some(Type::Date),
        Kind::Timestamp | Kind::Timestamptz => Some(Type::TimestampNtz),
        kind => (kind.is_number() || *kind == Kind::Oid).then_some(Type::Long),
    };
    let ty = ty.ok_or_else(|| unfit(column, "numeric, a date or a timestamp"))?;
    let parse = |name, text: &str| {
        let text_array: ArrayRef = Arc::new(StringArray::from(vec![text]));
        let parsed = cast_array(&text_array, &Type::String, &ty, Mode::Ansi, settings.zone);
        let expected = match ty {
            Type::Long => "a whole number",
            Type::Date => "a date",
            _ => "a timestamp",
        };
        parsed
            .and_then(|array| Value::read(&array, 0)?.int())
            .map_err(|_| invalid(name, text, expected))
    };
    let (lower, upper) = (parse("lowerBound", bounds[0])?, parse("upperBound", bounds[1])?);
    if count <= 1 || lower == upper {
        return Ok(Split::Whole);
    }
    if lower > upper {
        let [lower, upper] = bounds;
        return Err(Error::invalid(format!(
            "The `lowerBound` {lower} is larger than the `upperBound` {upper}."
        )));
    }
    let count = limited(count.min(upper.abs_diff(lower).try_into().unwrap_or(usize::MAX)))?;
    let zoned = column.pg.kind == Kind::Timestamptz;
    let literal = |cut: i128| match ty {
        Type::Long => Some(Literal::Integer(cut)),
        Type::Date => Literal::date(cut.try_into().ok()?),
        _ => Literal::timestamp(cut.try_into().ok()?, zoned),
    };
    // The bounds are readings of the machine's clock, and its changes can put their instants out of order.
    let zone = if zoned { wall_clock::zone() } else { Zone::UTC };
    let stored = |cut: i128| i64::try_from(cut).map_or(cut, |cut| zone.to_instant(cut).into());
    let name = column.tested(Sql::column(&column.name));
    Ok(Split::Ranges {
        column: if column.pg.kind == Kind::Oid { name.cast("int8") } else { name },
        // Leaving out a cut that has no literal joins two ranges, and drops no row.
        cuts: cuts(lower, upper, count).map(stored).sorted().filter_map(literal).collect(),
    })
}

/// Spark's cuts: a whole stride, with what that leaves over shared between the first range and the
/// last. Its roundings are repeated, for they decide where a half goes.
fn cuts(lower: i64, upper: i64, count: usize) -> impl Iterator<Item = i128> {
    let digits = NonZeroU64::MIN.saturating_add(33);
    let rounded = |value: BigDecimal| value.with_precision_round(digits, RoundingMode::HalfEven);
    let parts = BigDecimal::from(count as u64);
    let share = |bound: i64| {
        rounded(BigDecimal::from(bound) / &parts).with_scale_round(18, RoundingMode::HalfEven)
    };
    let precise = rounded(share(upper) - share(lower));
    let stride = precise.with_scale(0).max(1.into());
    let lost = rounded(rounded((precise - &stride) * &parts) / &stride);
    let shift = rounded(rounded(lost.half()) * &stride).with_scale_round(0, RoundingMode::HalfUp);
    let (start, stride) =
        (i128::from(lower) + shift.to_i128().unwrap_or(0), stride.to_i128().unwrap_or(1));
    (1..count).map(move |index| start + stride * index as i128)
}
