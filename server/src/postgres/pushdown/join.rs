//! Joins and unions.

use datafusion::common::NullEquality;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{self as df, Expr, JoinType};
use itertools::Itertools;

use super::expression::Risk;
use super::operand::Operand;
use super::part::{Builder, Grouping, Part, Pushed, SKIPS_FAILURES, Style, require};
use crate::postgres::sql::{Derivation, FromItem, Join, Literal, Op, Select, Sql};
use crate::spark::types::Type;

/// One input of a join, with its half of each pair of keys.
struct Side<'a> {
    plan: &'a df::LogicalPlan,
    keys: Vec<&'a Expr>,
    part: Part,
}

impl Builder {
    pub fn join(&self, join: &df::Join) -> Pushed<Part> {
        use JoinType::*;
        let (left_keys, right_keys) = join.on.iter().map(|(a, b)| (a, b)).unzip();
        let mut left = Side { plan: &join.left, keys: left_keys, part: self.part(&join.left)? };
        let mut right = Side { plan: &join.right, keys: right_keys, part: self.part(&join.right)? };
        for part in [&left.part, &right.part] {
            part.allowed("pushDownJoin", |options| options.push_join)?;
        }
        let swapped = match join.join_type {
            Inner => left.part.grouping == Grouping::ByColumns && right.part.is_plain(),
            kind => matches!(kind, Right | RightSemi | RightAnti | RightMark),
        };
        let mut kind = if swapped { join.join_type.swap() } else { join.join_type };
        if swapped {
            (left, right) = (right, left);
        }
        (left.part, right.part) = (self.grouped_once(left.part), self.grouped_once(right.part));
        left.part = self.joinable(left.part, kind == Full, kind == Full);
        let null_safe = join.null_equality == NullEquality::NullEqualsNull;
        let mut shown = usize::MAX;
        if kind != Full && !join.null_aware {
            let at_most_one;
            (right, at_most_one) = self.correlate(&mut left, right, null_safe)?;
            // PostgreSQL may place a join anywhere, but tests EXISTS only where all it uses is known.
            if at_most_one && kind == LeftSemi {
                (kind, shown) = (Inner, left.part.columns.len());
            }
        }
        right.part = self.joinable(right.part, matches!(kind, Left | Full), kind == Full);

        let pairs = self.keys(&mut left)?.into_iter().zip(self.keys(&mut right)?).collect_vec();
        let beside = Some((&**right.plan.schema(), &right.part.columns[..]));
        let on = self.translate(&mut left.part, left.plan.schema(), beside, |translator| {
            let equalities = pairs.iter().map(|(a, b)| match kind == Full || null_safe {
                true => equal(a, b, null_safe),
                false => self.probing(b, a).or_else(|| self.probing(a, b)).or(equal(a, b, false)),
            });
            let others = join.filter.iter().flat_map(split_conjunction);
            equalities.chain(others.map(|it| Some(translator.operand(it)?.sql))).collect()
        })?;
        let (mut part, mut other) = (left.part, right.part);
        part.absorb(std::mem::take(&mut other.leaves), other.risk)?;
        require(part.risk < Risk::Failure, SKIPS_FAILURES)?;
        require(kind != Full || !pairs.is_empty(), "PostgreSQL needs an equality for a full join")?;
        (part.work, part.held, part.lost_order) = (part.work + other.work, false, false);
        if matches!(kind, Inner | Left | Full) {
            let mut both = side_by_side(part, other, kind, on, swapped && shown == usize::MAX);
            both.columns.truncate(shown);
            return Ok(both);
        }
        let exists = |conditions: Vec<Sql>| {
            let mut select = Select { columns: Vec::new(), ..other.select.clone() };
            select.filters.extend(conditions);
            Sql::Exists(Box::new(select))
        };
        let utf8 = part.source.relation.server.utf8;
        match kind {
            LeftSemi => part.select.filters.push(exists(on)),
            LeftAnti => part.select.filters.push(exists(on).negated()),
            _ => part.columns.extend(Operand::computed(exists(on), &Type::Boolean, utf8)),
        }
        // NOT IN is never true beside a NULL. PostgreSQL's own can take quadratic time.
        if join.null_aware {
            let ([(value, listed)], None) = (&pairs[..], &join.filter) else {
                return Err("this NOT IN has no exact form in PostgreSQL".to_owned());
            };
            if !listed.not_null {
                part.select.filters.push(exists(vec![listed.stored().test("IS NULL")]).negated());
            }
            if !value.not_null {
                let present = value.stored().test("IS NOT NULL");
                part.select.filters.push(present.or(exists(Vec::new()).negated()));
            }
        }
        Ok(part)
    }

    fn grouped_once(&self, part: Part) -> Part {
        let is_grouped = !part.select.group_by.is_empty();
        self.joins_groups.set(self.joins_groups.get() || is_grouped);
        match is_grouped && self.style == Style::GroupingOnce {
            true => self.nest(part, Derivation::Materialized),
            false => part,
        }
    }

    /// A side that is `padded` with NULLs must compute its columns first, and one whose rows are
    /// all `kept` as well must filter them first.
    fn joinable(&self, part: Part, padded: bool, kept: bool) -> Part {
        let computes = part.columns.iter().any(|column| !matches!(column.sql, Sql::Field(..)));
        match (padded && computes) || (kept && !part.select.filters.is_empty()) {
            true => self.nest(part, Derivation::Plain),
            false => self.plain(part),
        }
    }

    fn keys(&self, side: &mut Side) -> Pushed<Vec<Operand>> {
        self.translate(&mut side.part, side.plan.schema(), None, |translator| {
            side.keys.iter().map(|key| translator.operand(key)).collect()
        })
    }

    /// An equality of dates or timestamps that an index on the first can serve.
    fn probing(&self, indexed: &Operand, other: &Operand) -> Option<Sql> {
        let ends = indexed.ends().filter(|_| indexed.indexed && indexed.form == other.form)?;
        self.may_probe.set(true);
        let branch = |(end, infinity): (Literal, &str)| {
            let infinity =
                indexed.derived(Sql::Star)?.column.select(Literal::text(infinity).into());
            Some((other.value().op(Op::Eq, end), infinity))
        };
        let branches = ends.into_iter().zip(["-infinity", "infinity"]).map(branch);
        let twin = Sql::Case(branches.collect::<Option<_>>()?, Box::new(Literal::Null.into()));
        let [finite, infinite] = [other.value(), twin].map(|it| indexed.stored().op(Op::Eq, it));
        (self.style == Style::Probing).then(|| finite.or(infinite))
    }

    /// Moves the equalities with a grouping's keys beneath it, so that an index can find the few
    /// groups that are needed. Correlated aggregates arrive as such joins. Also tells whether that
    /// leaves at most one group for a row.
    fn correlate<'a>(
        &self,
        left: &mut Side,
        mut right: Side<'a>,
        null_safe: bool,
    ) -> Pushed<(Side<'a>, bool)> {
        if right.part.grouping != Grouping::ByColumns || right.part.select.is_sliced() {
            return Ok((right, false));
        }
        let pairs = self.keys(left)?.into_iter().zip(self.keys(&mut right)?);
        let mut moved = Vec::new();
        for (at, (outer, inner)) in pairs.enumerate().rev() {
            let plain = !null_safe || inner.not_null || outer.not_null;
            let is_key = plain && right.part.select.group_by.contains(&inner.sql);
            let Some(equality) = inner.versus(Op::Eq, &outer).filter(|_| is_key) else { continue };
            self.may_probe.set(true);
            if self.style == Style::Probing {
                right.part.select.filters.push(equality);
                left.keys.remove(at);
                right.keys.remove(at);
                moved.push(inner.sql);
            }
        }
        let at_most_one = right.part.select.group_by.iter().all(|key| moved.contains(key));
        let how = if moved.is_empty() { Derivation::Plain } else { Derivation::Lateral };
        Ok((Side { part: self.nest(right.part, how), ..right }, at_most_one))
    }

    pub fn union(&self, union: &df::Union) -> Pushed<Part> {
        let mut parts: Vec<_> = union.inputs.iter().map(|input| self.part(input)).try_collect()?;
        let (alias, mut selects) = (self.alias(), Vec::new());
        let unfit = "a column's type has no exact form in PostgreSQL";
        for part in &parts {
            part.allowed("pushDownJoin", |options| options.push_join)?;
            let part = match part.grouping {
                Grouping::Other => &self.nest(part.clone(), Derivation::Plain),
                _ => part,
            };
            let columns = part.columns.iter().map(|it| it.is_usable().then(|| it.standard())?);
            let columns = columns.collect::<Option<_>>().ok_or(unfit)?;
            selects.push(Select { columns, ..part.select.clone() });
        }
        let first = parts.pop().ok_or("the union is empty")?;
        let column = |(at, like): (usize, &Operand)| {
            let bounds = parts.iter().filter_map(|part| Some(part.columns.get(at)?.bound));
            let operand = Operand::computed(alias.column(at), &like.ty, like.utf8)?;
            Some(Operand { bound: bounds.fold(like.bound, f64::max), ..operand })
        };
        let columns = first.columns.iter().enumerate().map(column).collect::<Option<_>>();
        let select =
            Select::all(None, FromItem::Derived { selects, alias, how: Derivation::Plain });
        let mut all = Part { select, columns: columns.ok_or(unfit)?, ..first };
        for part in parts {
            all.absorb(part.leaves, part.risk)?;
        }
        // Spark gives the rows of one input after those of another.
        Ok(Part { grouping: Grouping::None, held: false, lost_order: true, ..all })
    }
}

fn equal(a: &Operand, b: &Operand, null_safe: bool) -> Option<Sql> {
    if !null_safe || a.not_null || b.not_null {
        return a.versus(Op::Eq, b);
    }
    // Unlike IS NOT DISTINCT FROM, an equality of arrays can be hashed and merged.
    let [a, b] = [a.standard()?, b.standard()?].map(|value| Sql::Array(Box::new(value)));
    Some(a.op(Op::Eq, b))
}

fn side_by_side(
    mut left: Part,
    mut right: Part,
    kind: JoinType,
    mut on: Vec<Sql>,
    swapped: bool,
) -> Part {
    let pad = |part: &mut Part| part.columns.iter_mut().for_each(|column| column.not_null = false);
    let keyword = if kind == JoinType::Inner {
        left.select.filters.append(&mut right.select.filters);
        "JOIN"
    } else {
        on.append(&mut right.select.filters);
        pad(&mut right);
        if kind == JoinType::Full {
            pad(&mut left);
        }
        if kind == JoinType::Full { "FULL JOIN" } else { "LEFT JOIN" }
    };
    let join = Join { left: left.select.from, keyword, right: right.select.from, on };
    left.select.from = FromItem::Join(Box::new(join));
    let at = if swapped { 0 } else { left.columns.len() };
    left.columns.splice(at..at, right.columns);
    left
}
