//! The clauses that reshape a source: LATERAL VIEW, PIVOT, UNPIVOT and TABLESAMPLE.

use pb::relation::RelType;
use sparkgres_proto::{self as pb, Relation};

use super::lexer::Kind;
use super::nodes::{alias, attribute, boxed, call, relation, slice, star};
use super::parser::Parser;
use crate::error::{Error, Result};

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
        if self.at("(") {
            return Err(Error::unsupported("UNPIVOT into several value columns"));
        }
        let value_name = self.name()?;
        self.expect("FOR")?;
        let variable_column_name = self.name()?;
        self.expect("IN")?;
        let mut listed = Vec::new();
        let values = self.enclosed_list(|parser| {
            let parts = parser.dotted_name()?;
            let column = attribute(&parts);
            listed.push(parts);
            let has_alias = parser.eat("AS") || parser.peek().is_name();
            Ok(if has_alias { alias(column, vec![parser.name()?]) } else { column })
        })?;
        self.expect(")")?;
        let mut rows = relation(RelType::Unpivot(Box::new(pb::Unpivot {
            input: boxed(input),
            ids: vec![star(&[], &listed)],
            values: Some(pb::unpivot::Values { values }),
            variable_column_name,
            value_column_name: value_name.clone(),
        })));
        if keeps_nulls != Some(true) {
            let condition = Some(call("isnotnull", [attribute(&[value_name])]));
            rows =
                relation(RelType::Filter(Box::new(pb::Filter { input: boxed(rows), condition })));
        }
        self.aliased(rows)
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
