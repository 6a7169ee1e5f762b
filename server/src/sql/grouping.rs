//! GROUP BY, with ROLLUP, CUBE and GROUPING SETS multiplied out into plain sets of keys.

use itertools::Itertools;
use sparkgres_proto::{self as pb, Expression};

use super::nodes;
use super::parser::Parser;
use crate::error::{Error, Result};

const MAX_SETS: usize = 4096;

/// Positions in the list of distinct keys.
type Set = Vec<usize>;

impl Parser<'_> {
    /// What follows `GROUP BY`.
    pub fn grouping(&mut self) -> Result<pb::select::Grouping> {
        let mut keys = Vec::new();
        let mut is_plain = true;
        let mut sets = vec![Set::new()];
        self.list(|parser| {
            let factor = match parser.grouping_analytics(&mut keys)? {
                Some(factor) => {
                    is_plain = false;
                    factor
                }
                None if parser.eat("( )") => vec![Set::new()],
                None => vec![vec![position_of(parser.expression()?, &mut keys)]],
            };
            check_count(sets.len().saturating_mul(factor.len()))?;
            let pairs = sets.iter().cartesian_product(&factor);
            sets = pairs.map(|(left, right)| [left.as_slice(), right].concat()).collect();
            Ok(())
        })?;
        if is_plain {
            let singles = sets.concat().into_iter().map(|key| vec![key]).collect_vec();
            sets = if self.eat("WITH ROLLUP") {
                rollup(&singles)?
            } else if self.eat("WITH CUBE") {
                cube(&singles)?
            } else if self.at("GROUPING SETS") {
                self.grouping_analytics(&mut keys)?.unwrap_or_default()
            } else if keys.is_empty() {
                sets
            } else {
                Vec::new()
            };
        }
        let mut spell_out = |set: &Set| {
            let members = set.iter().unique().filter_map(|position| keys.get(*position));
            let grouping_set = members.map(|key| self.copy(key)).collect::<Result<_>>()?;
            Ok(pb::aggregate::GroupingSets { grouping_set })
        };
        let sets = sets.iter().map(&mut spell_out).collect::<Result<_>>()?;
        Ok(pb::select::Grouping { keys, sets })
    }

    fn grouping_analytics(&mut self, keys: &mut Vec<Expression>) -> Result<Option<Vec<Set>>> {
        if self.eat("GROUPING SETS") {
            let mut element = |parser: &mut Self| match parser.grouping_analytics(keys)? {
                Some(sets) => Ok(sets),
                None => Ok(vec![parser.key_set(keys)?]),
            };
            let sets = self.enclosed_list(|parser| parser.subtree(&mut element))?.concat();
            check_count(sets.len())?;
            return Ok(Some(sets));
        }
        let Some(is_cube) = self.choose(&[("ROLLUP (", false), ("CUBE (", true)]) else {
            return Ok(None);
        };
        let elements = self.list(|parser| parser.key_set(keys))?;
        self.expect(")")?;
        if is_cube { cube(&elements) } else { rollup(&elements) }.map(Some)
    }

    /// One key, or any number of them in parentheses.
    fn key_set(&mut self, keys: &mut Vec<Expression>) -> Result<Set> {
        let members = match self.eat("( )") {
            true => Vec::new(),
            false if self.at("(") => nodes::members(self.expression()?),
            false => vec![self.expression()?],
        };
        Ok(members.into_iter().map(|member| position_of(member, keys)).collect())
    }
}

fn position_of(key: Expression, keys: &mut Vec<Expression>) -> usize {
    keys.iter().position(|known| *known == key).unwrap_or_else(|| {
        keys.push(key);
        keys.len() - 1
    })
}

fn rollup(elements: &[Set]) -> Result<Vec<Set>> {
    check_count(elements.len() + 1)?;
    Ok((0..=elements.len()).rev().map(|count| elements[..count].concat()).collect())
}

fn cube(elements: &[Set]) -> Result<Vec<Set>> {
    elements.iter().rev().try_fold(vec![Set::new()], |without, element| {
        check_count(without.len() * 2)?;
        let with = without.iter().map(|set| [element.as_slice(), set].concat()).collect_vec();
        Ok([with, without].concat())
    })
}

fn check_count(sets: usize) -> Result<()> {
    if sets > MAX_SETS {
        return Err(Error::unsupported(format_args!("more than {MAX_SETS} grouping sets")));
    }
    Ok(())
}
