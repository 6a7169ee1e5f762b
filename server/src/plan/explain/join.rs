//! The step of a join.

use std::collections::HashSet;

use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use itertools::Itertools;

use super::expression::{by_position, logical};
use super::physical::{Described, Describer, Own, Plan, chosen};
use super::step::{Kind, Step};
use super::term::Term;

impl Describer<'_> {
    /// `None` for any other node.
    pub(super) fn join(&self, node: &Plan, inputs: &[Described]) -> Option<Own> {
        let [Described { columns: left, .. }, Described { columns: right, .. }] = inputs else {
            return None;
        };
        let (method, kind, mut tests, filter, kept) =
            if let Some(own) = node.downcast_ref::<HashJoinExec>() {
                let keys = own.on().iter().map(|(a, b)| (self.term(a, left), self.term(b, right)));
                let tests = key_tests(keys, own.null_equality());
                ("hash ", *own.join_type(), tests, own.filter(), own.projection.as_deref())
            } else if let Some(own) = node.downcast_ref::<NestedLoopJoinExec>() {
                let kept = own.projection().as_deref();
                ("nested-loop ", *own.join_type(), Vec::new(), own.filter(), kept)
            } else if node.is::<CrossJoinExec>() {
                ("", JoinType::Inner, Vec::new(), None, None)
            } else {
                return None;
            };
        tests.extend(filter.map(|filter| self.join_filter(filter, [left, right])));
        let mark = [Term::atom("has_match").read()];
        let columns = match kind {
            JoinType::LeftSemi | JoinType::LeftAnti => left.clone(),
            JoinType::RightSemi | JoinType::RightAnti => right.clone(),
            JoinType::LeftMark => [&left[..], &mark].concat(),
            JoinType::RightMark => [&right[..], &mark].concat(),
            _ => [&left[..], right].concat(),
        };
        Some((Some(join_step(kind, method, tests)), chosen(columns, kept)))
    }

    /// A name that both sides have says which is meant.
    fn join_filter(&self, filter: &JoinFilter, sides: [&Vec<Term>; 2]) -> Term {
        let names = sides.map(|side| side.iter().map(Term::text).collect::<HashSet<_>>());
        let columns = filter.column_indices().iter().map(|column| {
            let (own, word) =
                if column.side == JoinSide::Left { (0, "left") } else { (1, "right") };
            match sides[own].get(column.index) {
                Some(term) if !names[1 - own].contains(term.text()) => term.clone(),
                term => Term::atom(format!("{word}.{}", term.map_or("", Term::text))),
            }
        });
        let columns = columns.collect_vec();
        self.names.speller(&by_position(&columns)).condition(&logical(filter.expression()))
    }
}

/// Keys of one name are written as USING would have them.
pub fn key_tests(keys: impl Iterator<Item = (Term, Term)>, nulls: NullEquality) -> Vec<Term> {
    let test = |(left, right): (Term, Term)| match nulls {
        NullEquality::NullEqualsNull => left.infix("<=>", &right),
        NullEquality::NullEqualsNothing if left.text() == right.text() => left,
        NullEquality::NullEqualsNothing => left.infix("=", &right),
    };
    keys.map(test).collect()
}

pub fn join_step(kind: JoinType, method: &str, tests: Vec<Term>) -> Step {
    let kind = match kind {
        JoinType::Inner if tests.is_empty() => "Cross",
        JoinType::Inner => "Inner",
        JoinType::Left => "Left",
        JoinType::Right => "Right",
        JoinType::Full => "Full",
        JoinType::LeftSemi => "Left semi",
        JoinType::RightSemi => "Right semi",
        JoinType::LeftAnti => "Left anti",
        JoinType::RightAnti => "Right anti",
        JoinType::LeftMark => "Left existence",
        JoinType::RightMark => "Right existence",
    };
    let on =
        if tests.is_empty() { String::new() } else { format!(" on {}", tests.iter().join(", ")) };
    Step::new(Kind::Join, format!("{kind} {method}join{on}"))
}
