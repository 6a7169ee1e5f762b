//! The rows of a join, and its work in PostgreSQL and in the engine.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, JoinType};
use itertools::Itertools;

use super::estimate::{Estimate, FITS_WORK_MEM, PASSES};
use super::values::{Values, shared_keys};

/// Finding one key through an index.
const PROBE: f64 = 1.5;
/// A row that is found through an index costs as much as this many that are scanned.
const SCATTERED: f64 = 8.0;
/// Up to this many keys of a join narrow the scan of its other side.
const MOST_KEYS: f64 = 10_000.0;
/// An estimate that is this many times too low leads PostgreSQL to another plan.
const MISJUDGED: f64 = 8.0;
/// PostgreSQL knows little of a grouping's rows, and may join them in a way that is far too slow.
const UNSURE: f64 = 1.5;

impl Estimate {
    fn keys(&self, other: &Self, on: &[(Expr, Expr)]) -> [Values; 2] {
        let ty = &DataType::Int64;
        let (own, others): (Vec<_>, Vec<_>) =
            on.iter().map(|(a, b)| (self.values(a, ty), other.values(b, ty))).unzip();
        [Values::together(&own, self.rows), Values::together(&others, other.rows)]
    }

    /// The rows that the best index on one of these keys finds for a value; 1 if there is none.
    fn rows_per_key(&self, keys: &[&Expr]) -> f64 {
        let keys = keys.iter().map(|key| self.values(key, &DataType::Int64));
        let found = keys.filter(|key| key.indexed).map(|key| key.table_rows / key.domain);
        found.reduce(f64::min).unwrap_or(1.0).max(1.0)
    }

    /// The rows of an inner join.
    pub fn matches(&self, other: &Self, on: &[(Expr, Expr)]) -> f64 {
        let [own, others] = self.keys(other, on);
        let each = self.rows / own.distinct * other.rows / others.distinct;
        (shared_keys(own, others) * each).max(1.0)
    }

    pub fn join(&self, other: &Self, on: &[(Expr, Expr)], kind: JoinType, filters: bool) -> Self {
        use JoinType::*;
        if matches!(kind, Right | RightSemi | RightAnti | RightMark) {
            let on = on.iter().map(|(a, b)| (b.clone(), a.clone())).collect_vec();
            return other.join(self, &on, kind.swap(), filters);
        }
        let [own, others] = self.keys(other, on);
        let (shared, pairs) = (shared_keys(own, others), self.matches(other, on));
        let passes = if filters { PASSES } else { 1.0 };
        let found = shared / own.distinct * passes;
        let rows = match kind {
            Inner => pairs * passes,
            Left => self.rows.max(pairs * passes),
            Full => self.rows.max(other.rows).max(pairs * passes),
            LeftSemi => self.rows * found,
            LeftAnti => self.rows * (1.0 - found).max(PASSES),
            _ => self.rows,
        };
        let (rows, both) = (rows.max(1.0), matches!(kind, Inner | Left | Full));
        let mut columns = self.columns.clone();
        columns.extend(other.columns.iter().filter(|_| both).map(|(name, it)| (name.clone(), *it)));
        if let ([(a, b)], Inner | LeftSemi) = (on, kind) {
            for key in [a, b].into_iter().filter_map(Expr::try_as_col) {
                columns.entry(key.name.as_str().into()).and_modify(|it| *it = it.among(shared));
            }
        }
        columns.values_mut().for_each(|values| *values = values.among(rows));

        // Each way round, the keys of the first side may spare most of the second.
        let forward = (kind != Full && !on.is_empty()).then_some((self, own, other, others));
        let backward = forward.filter(|_| matches!(kind, Inner | LeftSemi));
        let ways = forward.into_iter().chain(backward.map(|(a, x, b, y)| (b, y, a, x)));
        let (small, large) = (self.rows.min(other.rows), self.rows.max(other.rows));
        let spills = if small > FITS_WORK_MEM { 0.25 * (small + large) } else { 0.0 };
        let pushes = (self.pushes.0 && other.pushes.0, self.pushes.1 && other.pushes.1);
        let mut there = self.there + other.there + large * 0.08 + small * 0.2 + spills;
        if self.is_grouped && self.rows > 1.0 || other.is_grouped && other.rows > 1.0 {
            there *= UNSURE;
        }
        let mut kept = self.work() + other.work() + large * 0.03 + small * 0.08;
        for (first, _, second, key) in ways.clone().filter(|(.., key)| key.indexed) {
            let fetched = second.scanning * SCATTERED * (shared / key.distinct).min(1.0);
            let computed = (second.there - second.scanning).max(0.0) * shared / key.distinct;
            if second.there.is_finite() {
                there = there.min(first.there + first.rows * PROBE + fetched + computed);
            }
        }
        for (first, wanted, second, key) in ways {
            if pushes.0
                && first.rows <= MOST_KEYS.min(second.rows)
                && !second.is_grouped
                && key.narrows
            {
                let share = (shared / key.distinct).min(1.0);
                let scanned = if key.indexed { (SCATTERED * share).min(1.0) } else { 1.0 };
                let rest = (second.work() - second.scanning).max(0.0) + large * 0.03;
                let listing = wanted.distinct * PROBE + second.rows * scanned * 0.03;
                kept = kept
                    .min(first.work() + listing + second.scanning * scanned + rest * share * 1.2);
            }
        }
        let (narrow, wide) =
            if own.domain <= others.domain { (own, others) } else { (others, own) };
        let expected = narrow.distinct * wide.distinct / wide.domain;
        let is_misjudged = on.len() == 1 && shared > expected * MISJUDGED;
        let misjudged = if is_misjudged { narrow.table_rows * shared / narrow.domain } else { 0.0 };
        let misjudged = misjudged + self.misjudged + other.misjudged;
        // PostgreSQL begins with that join, wherever it stands.
        if self.is_join || other.is_join {
            there += misjudged * PROBE / 2.0;
        }
        // For one row, it takes any index, however many rows share a key of it.
        let sides = [
            (self, other, on.iter().map(|it| &it.1).collect_vec()),
            (other, self, on.iter().map(|it| &it.0).collect_vec()),
        ];
        for (first, second, keys) in sides.into_iter().filter(|side| side.0.is_overlooked) {
            there += first.misjudged * (second.rows_per_key(&keys) - 1.0) * PROBE / 2.0;
        }
        let there = if pushes.0 { there + pairs.min(rows / passes) * 0.05 } else { f64::INFINITY };
        let kept = kept + rows * columns.values().map(|it| it.weight).sum::<f64>() / 5.0;
        // The engine holds the smaller side. If that is too large to list, neither narrows the other.
        let (held, streamed) = if self.rows <= other.rows { (self, other) } else { (other, self) };
        let scanning =
            if held.rows > MOST_KEYS { held.work() } else { held.scanning } + streamed.scanning;
        if held.rows > MOST_KEYS {
            let own = columns.iter_mut().filter(|(name, _)| held.columns.contains_key(*name));
            own.for_each(|(_, values)| values.narrows = false);
        }
        Self {
            rows,
            columns,
            there,
            kept,
            scanning: scanning.min(there).min(kept),
            pushes,
            is_grouped: self.is_grouped || other.is_grouped,
            misjudged,
            is_overlooked: self.is_overlooked
                || other.is_overlooked
                || on.len() > 1 && misjudged > 0.0,
            is_join: true,
        }
    }
}
