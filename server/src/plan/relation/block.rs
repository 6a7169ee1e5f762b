//! Evaluates a list of outputs in SQL's order: grouping, HAVING, windows, QUALIFY, generators,
//! DISTINCT, ORDER BY. Every relation that computes columns goes through here.

use datafusion::common::UnnestOptions;
use datafusion::logical_expr::{self as df, Expr, LogicalPlan, LogicalPlanBuilder, ScalarUDFImpl};
use indexmap::IndexMap;
use itertools::Itertools;

use super::aggregate::{Grouping, is_aggregate};
use crate::error::{Error, Result};
use crate::plan::expression::{Item, SortKey};
use crate::plan::frame::{Column, Frame, contains, substitute};
use crate::plan::operator::SortWithin;
use crate::plan::python::is_python_aggregate;
use crate::plan::resolver::Resolver;
use crate::spark::extract;
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};

#[derive(Default)]
pub struct Block {
    pub items: Vec<Item>,
    pub grouping: Option<Grouping>,
    pub having: Option<Expr>,
    pub qualify: Option<Expr>,
    pub distinct: bool,
    pub order: Vec<SortKey>,
    /// Whether `order` sorts each partition by itself.
    pub within_partitions: bool,
}

impl Block {
    pub(super) fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        let items = self.items.iter_mut().map(|item| &mut item.value.expr);
        let keys = self.order.iter_mut().map(|key| &mut key.value.expr);
        let groups = self.grouping.iter_mut().flat_map(Grouping::exprs);
        items.chain(keys).chain(groups).chain(&mut self.having).chain(&mut self.qualify)
    }

    fn rewrite(&mut self, mut replace: impl FnMut(&Expr) -> Result<Option<Expr>>) -> Result<()> {
        self.exprs().try_for_each(|expr| {
            *expr = substitute(std::mem::take(expr), &mut replace)?;
            Ok(())
        })
    }
}

pub fn is_window(expr: &Expr) -> bool {
    matches!(expr, Expr::WindowFunction(_))
}

fn is_generator(expr: &Expr) -> bool {
    matches!(expr, Expr::Unnest(_))
}

impl Resolver<'_> {
    /// Computes these items, and nothing else.
    pub fn select(&self, frame: Frame, items: impl IntoIterator<Item = Item>) -> Result<Frame> {
        self.block(frame, Block { items: items.into_iter().collect(), ..Block::default() })
    }

    pub fn block(&self, mut frame: Frame, mut block: Block) -> Result<Frame> {
        frame = self.expand_time_windows(frame, &mut block)?;
        let aggregates = block.exprs().any(|expr| contains(expr, is_aggregate));
        if let Some(grouping) = block.grouping.take().or(aggregates.then(Grouping::default)) {
            for item in &mut block.items {
                item.value.nullable |= grouping.blanks(&item.value.expr);
            }
            // Spark calls a Python aggregate for each group that has rows, even with no keys.
            if block.exprs().any(|expr| contains(expr, is_python_aggregate)) {
                let rows = self.invoke("count", [self.literal(1, Type::Int)?])?.expr;
                let has_rows = rows.gt(datafusion::logical_expr::lit(0_i64));
                block.having = block.having.into_iter().chain([has_rows]).reduce(Expr::and);
            }
            frame = self.group(frame, grouping, block.exprs().collect())?;
        }
        frame = self.provide_position(frame, block.exprs())?;
        if let Some(condition) = block.having.take() {
            frame = self.filter_rows(frame, condition)?;
        }
        for expr in block.exprs() {
            frame = self.attach_subqueries(frame, expr)?;
        }
        // Windows see the rows that generators make, unless they are beside an aggregate.
        let needs_window = |node: &Expr| is_generator(node) && contains(node, is_window);
        if !aggregates
            && block.exprs().any(|expr| contains(expr, is_window))
            && !block.exprs().any(|expr| contains(expr, needs_window))
        {
            frame = self.generate_rows(frame, &mut block)?;
        }
        frame = self.compute_windows(frame, &mut block)?;
        if let Some(condition) = block.qualify.take() {
            frame = frame.filter(condition)?;
        }
        frame = self.generate_rows(frame, &mut block)?;

        let outputs = block.items.into_iter().map(|item| self.output(item)).collect_vec();
        let columns = outputs.iter().map(|(column, _)| column.clone()).collect_vec();
        let (mut extra, mut order) = (Vec::new(), Vec::new());
        for key in block.order {
            let as_output = |node: &Expr| outputs.iter().find(|(_, expr)| expr == node);
            let mut sort = key.expr();
            if block.distinct || as_output(&sort.expr).is_some() {
                sort.expr = substitute(sort.expr, |node| Ok(as_output(node).map(|o| o.0.expr())))?;
            } else {
                let column = self.column_for(&key.value);
                extra.push((column.clone(), std::mem::replace(&mut sort.expr, column.expr())));
            }
            order.push(sort);
        }
        frame = self.compute(frame, outputs.into_iter().chain(extra).collect())?.showing(columns);
        if block.distinct {
            frame = self.distinct(frame)?;
        }
        for key in &order {
            frame = frame.carry(&key.expr)?;
        }
        match SortWithin::by(&order).filter(|_| block.within_partitions) {
            _ if order.is_empty() => Ok(frame),
            Some(sort) => frame.with_operator(sort),
            None => frame.sort(order),
        }
    }

    /// An input column keeps its identity; anything else is a new column.
    pub(super) fn output(&self, item: Item) -> (Column, Expr) {
        let Item { value, source, metadata } = item;
        let field = Field { metadata, ..Field::new(value.name, value.ty, value.nullable) };
        match source {
            Some(source) => (Column { field, ..source }, value.expr),
            None => (self.column(field), value.expr),
        }
    }

    /// Takes each distinct part that passes `test` out of the block, innermost first.
    pub(super) fn take_parts(
        &self,
        block: &mut Block,
        test: fn(&Expr) -> bool,
    ) -> Result<Vec<(Column, Expr)>> {
        let mut parts = IndexMap::new();
        block.rewrite(|node| {
            if !test(node) || contains(node, |inner| test(inner) && !std::ptr::eq(inner, node)) {
                return Ok(None);
            }
            Ok(Some(parts.entry(node.clone()).or_insert_with(|| self.scratch("computed")).expr()))
        })?;
        Ok(parts.into_iter().map(|(part, column)| (column, part)).collect())
    }

    /// A window with no order of its own takes its rows in the order of a sort beneath it.
    fn keep_sort_in_windows(&self, frame: Frame, block: &mut Block) -> Result<Frame> {
        let is_unordered =
            |node: &Expr| matches!(node, Expr::WindowFunction(w) if w.params.order_by.is_empty());
        if !block.exprs().any(|expr| contains(expr, is_unordered))
            || !frame.is_sorted()
            || !self.outer.borrow().is_empty()
        {
            return Ok(frame);
        }
        let (frame, position) = self.number_rows(frame)?;
        block.rewrite(|node| match node {
            Expr::WindowFunction(window) if is_unordered(node) => {
                let mut window = window.clone();
                window.params.order_by = vec![position.expr().sort(true, true)];
                Ok(Some(Expr::WindowFunction(window)))
            }
            _ => Ok(None),
        })?;
        Ok(frame)
    }

    pub(super) fn compute_windows(&self, frame: Frame, block: &mut Block) -> Result<Frame> {
        let mut frame = self.keep_sort_in_windows(frame, block)?;
        while block.exprs().any(|expr| contains(expr, is_window)) {
            let spec = |expr: &Expr| match expr {
                Expr::WindowFunction(w) => {
                    (w.params.partition_by.clone(), w.params.order_by.clone())
                }
                _ => Default::default(),
            };
            let mut windows = IndexMap::<_, Vec<_>>::new();
            for (column, expr) in self.take_parts(block, is_window)? {
                windows.entry(spec(&expr)).or_default().push(column.define(expr));
            }
            for exprs in windows.into_values() {
                frame = frame
                    .then(|input| df::Window::try_new(exprs, input).map(LogicalPlan::Window))?;
            }
        }
        Ok(frame)
    }

    fn generate_rows(&self, mut frame: Frame, block: &mut Block) -> Result<Frame> {
        while block.exprs().any(|expr| contains(expr, is_generator)) {
            for (column, part) in self.take_parts(block, is_generator)? {
                let Expr::Unnest(rows) = part else {
                    return Err(Error::internal("A generator is not an unnest."));
                };
                let rows = rows.expr.unalias();
                let tuple = Kernel::of(&rows).filter(|(kernel, _)| kernel.name() == "json_tuple");
                frame = match tuple.map(|(kernel, _)| kernel.result_type().clone()) {
                    // It always makes one row, so filters and limits may pass it.
                    Some(ty) => {
                        let (rows, first) =
                            (Typed::new(rows, ty, false), Typed::literal(0, Type::Int)?);
                        frame.extend([(column, extract::part(rows, first, self.settings)?.expr)])?
                    }
                    None => unnest(frame, &column, rows)?,
                };
            }
        }
        Ok(frame)
    }
}

/// Repeats each row for every element of `list`, with the element in `column`.
pub fn unnest(frame: Frame, column: &Column, list: Expr) -> Result<Frame> {
    let target = vec![datafusion::common::Column::new_unqualified(&*column.id)];
    let options = UnnestOptions::new().with_preserve_nulls(false);
    frame.extend([(column.clone(), list)])?.then(|input| {
        LogicalPlanBuilder::from(input).unnest_columns_with_options(target, options)?.build()
    })
}
