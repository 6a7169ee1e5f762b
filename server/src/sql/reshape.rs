//! The clauses that reshape a source: LATERAL VIEW, PIVOT, UNPIVOT and TABLESAMPLE.

use itertools::Itertools;
use pb::relation::RelType;
use sparkgres_proto::{self as pb, Expression, Relation};

use super::lexer::Kind;
use super::nodes::{alias, attribute, balance, boxed, call, relation, slice, star};
use super::parser::Parser;
use crate::error::{Error, Result};

/// The struct that holds the value columns of an UNPIVOT that has several.
const UNPIVOTED: &str = "__unpivoted";

impl Parser<'_> {
    /// The lateral views of a SELECT block. With no FROM clause they expand a single row.
    pub fn lateral_views(&mut self, mut from: Option<Relation>) -> Result<Option<Relation>> {
        while self.at("LATERAL VIEW") {
            let one_row = || relation(RelType::Select(Box::default()));
            from = Some(self.lateral_view(from.unwrap_or_else(one_row))?);
            self.grow()?;
        }
        Ok(from)
    }

    pub fn lateral_view(&mut self, input: Relation) -> Result<Relation> {
        self.expect("LATERAL VIEW")?;
        let outer = self.eat("OUTER");
        let name = self.dotted_name()?;
        let generator = Some(self.function(&name)?);
        let alias = if self.at_table_alias() && !self.at("AS") { Some(self.name()?) } else { None };
        let mut columns = Vec::new();
        if self.eat("AS") || self.at_table_alias() {
            columns = self.list(Self::name)?;
        }
        let view = pb::LateralView { input: boxed(input), generator, outer, alias, columns };
        Ok(relation(RelType::LateralView(Box::new(view))))
    }

    /// What follows `PIVOT`.
    pub fn pivot(&mut self, input: Relation) -> Result<Relation> {
        self.expect("(")?;
        let aggregates = self.list(Self::named_expression)?;
        self.expect("FOR")?;
        let column = Some(self.value()?);
        self.expect("IN")?;
        let values = self.enclosed_list(Self::named_expression)?;
        self.expect(")")?;
        let pivot = pb::PivotClause { input: boxed(input), aggregates, column, values };
        self.aliased(relation(RelType::PivotClause(Box::new(pivot))))
    }

    /// What follows `UNPIVOT`. Every column that it does not list identifies the row.
    pub fn unpivot(&mut self, input: Relation) -> Result<Relation> {
        let keeps_nulls = self.choose(&[("INCLUDE NULLS", true), ("EXCLUDE NULLS", false)]);
        self.expect("(")?;
        let fields = self.column_names()?;
        let value_name = if fields.is_empty() { self.name()? } else { UNPIVOTED.to_owned() };
        self.expect("FOR")?;
        let variable_column_name = self.name()?;
        self.expect("IN")?;
        let mut listed = Vec::new();
        let values = self.enclosed_list(|parser| {
            let (value, label) = parser.unpivoted(&fields, &mut listed)?;
            let has_alias = parser.eat("AS") || parser.peek().is_name();
            Ok(alias(value, vec![if has_alias { parser.name()? } else { label }]))
        })?;
        self.expect(")")?;
        let mut rows = relation(RelType::Unpivot(Box::new(pb::Unpivot {
            input: boxed(input),
            ids: vec![star(&[], &listed)],
            values: Some(pb::unpivot::Values { values }),
            variable_column_name,
            value_column_name: value_name.clone(),
        })));
        let value = [value_name];
        if keeps_nulls != Some(true) {
            let cell = |field: &String| attribute(&[UNPIVOTED.to_owned(), field.clone()]);
            let tests = fields.iter().map(cell).pad_using(1, |_| attribute(&value));
            let tests = tests.map(|cell| call("isnotnull", [cell])).collect();
            let condition = Some(balance(tests, &|left, right| call("or", [left, right])));
            rows =
                relation(RelType::Filter(Box::new(pb::Filter { input: boxed(rows), condition })));
        }
        if !fields.is_empty() {
            let items = vec![star(&[], &[value.to_vec()]), star(&value, &[])];
            let select = pb::Select { from: boxed(rows), items, ..Default::default() };
            rows = relation(RelType::Select(Box::new(select)));
        }
        self.aliased(rows)
    }

    /// One column, or a struct of as many as there are `fields`, with its default label.
    fn unpivoted(
        &mut self,
        fields: &[String],
        listed: &mut Vec<Vec<String>>,
    ) -> Result<(Expression, String)> {
        let columns = match fields {
            [] => vec![self.dotted_name()?],
            _ => self.enclosed_list(Self::dotted_name)?,
        };
        if columns.len() != fields.len().max(1) {
            let message = format!("Each entry of this UNPIVOT needs {} columns.", fields.len());
            return Err(Error::analysis("UNPIVOT_VALUE_SIZE_MISMATCH", message));
        }
        let label = columns.iter().filter_map(|parts| parts.last()).join("_");
        let field = |(parts, name): (&Vec<_>, &String)| alias(attribute(parts), vec![name.clone()]);
        let value = match fields {
            [] => attribute(&columns[0]),
            _ => call("struct", columns.iter().zip(fields).map(field).collect_vec()),
        };
        for column in columns {
            if !listed.contains(&column) {
                listed.push(column);
            }
        }
        Ok((value, label))
    }

    /// Applies `TABLESAMPLE` if it comes next.
    pub fn sampled(&mut self, input: Relation) -> Result<Relation> {
        if self.at("TABLESAMPLE SYSTEM") {
            return Err(Error::unsupported("TABLESAMPLE SYSTEM"));
        }
        if !self.eat_any(&["TABLESAMPLE (", "TABLESAMPLE BERNOULLI ("]) {
            return Ok(input);
        }
        let start = self.position;
        let fraction = if self.eat("BUCKET") {
            let buckets: u32 = self.unsigned()?;
            self.expect("OUT OF")?;
            f64::from(buckets) / f64::from(self.unsigned::<u32>()?)
        } else if self.peek().kind == Kind::Number && self.ahead(1).is("PERCENT") {
            let percent: f64 = self.unsigned()?;
            self.advance();
            percent / 100.0
        } else {
            let rows = self.expression()?;
            self.expect("ROWS )")?;
            self.sample_seed()?;
            return Ok(slice(input, Some(rows), None));
        };
        self.expect(")")?;
        if !(0.0..=1.0).contains(&fraction) {
            let message = format!("The sampling fraction {fraction} is not between 0 and 1.");
            return Err(self.plain_error(start, &message));
        }
        Ok(relation(RelType::Sample(Box::new(pb::Sample {
            input: boxed(input),
            upper_bound: fraction,
            seed: self.sample_seed()?,
            ..Default::default()
        }))))
    }

    fn sample_seed(&mut self) -> Result<Option<i64>> {
        self.clause("REPEATABLE", |parser| parser.enclosed(Self::unsigned))
    }
}
