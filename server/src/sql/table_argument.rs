//! `TABLE(...)` as the argument of a table function, with its partitions and order.

use pb::expression::ExprType;
use pb::subquery_expression::{SubqueryType, TableArgOptions};
use sparkgres_proto::{self as pb, Expression};

use super::nodes::{named_table, node};
use super::parser::Parser;
use crate::error::Result;

impl Parser<'_> {
    pub fn table_or_expression(&mut self) -> Result<Expression> {
        if !(self.at("TABLE") && (self.ahead(1).is("(") || self.ahead(1).is_name())) {
            return self.expression();
        }
        self.advance();
        let rows = match () {
            () if self.at_subquery() => self.enclosed(Self::query)?,
            () if self.at("(") => named_table(&self.enclosed(Self::table_name)?),
            () => named_table(&self.table_name()?),
        };
        let mut options = TableArgOptions::default();
        if self.eat("WITH SINGLE PARTITION") {
            options.with_single_partition = Some(true);
        } else if self.eat_any(&["PARTITION BY", "DISTRIBUTE BY"]) {
            options.partition_spec = self.one_or_enclosed(Self::expression)?;
        }
        if options != TableArgOptions::default() && self.eat_any(&["ORDER BY", "SORT BY"]) {
            options.order_spec = self.one_or_enclosed(Self::sort_item)?;
        }
        Ok(node(ExprType::SubqueryExpression(pb::SubqueryExpression {
            plan_id: self.set_aside(rows),
            subquery_type: SubqueryType::TableArg.into(),
            table_arg_options: Some(options),
            in_subquery_values: Vec::new(),
        })))
    }

    /// Without parentheses, a comma begins the function's next argument.
    fn one_or_enclosed<T>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let after = self.token(self.after(self.position));
        match self.at("(") && after.is_any(&[",", ")", "ORDER", "SORT"]) {
            true => self.enclosed_list(item),
            false => Ok(vec![item(self)?]),
        }
    }
}
