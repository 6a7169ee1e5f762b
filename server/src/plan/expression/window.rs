//! A function computed over a window.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{
    Expr, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, lit,
};
use itertools::Itertools;
use sparkgres_proto::expression::Window;
use sparkgres_proto::expression::window::window_frame::frame_boundary::Boundary;
use sparkgres_proto::expression::window::window_frame::{FrameBoundary, FrameType};

use super::{Names, SortKey, call, operand};
use crate::error::{Error, Result};
use crate::plan::frame::substitute;
use crate::plan::resolver::{Resolver, required};
use crate::spark::functions::Kind;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

impl Resolver<'_> {
    pub(super) fn window(&self, window: &Window, names: Names) -> Result<Typed> {
        let message = operand(&window.window_function)?;
        if let sparkgres_proto::expression::ExprType::ExpressionString(text) = super::kind(message)?
        {
            return self.parsed(&text.expression, |parsed| {
                let window_function = Some(Box::new(parsed.clone()));
                self.window(&Window { window_function, ..window.clone() }, names)
            });
        }
        let function = self.call(message, names)?;
        let partitions = window.partition_spec.iter().map(|key| self.expression(key, names));
        let partitions: Vec<_> = partitions.try_collect()?;
        let order: Vec<_> =
            window.order_spec.iter().map(|o| self.sort_key(o, names)).try_collect()?;
        match call::function_kind(message) {
            Some(Kind::Window) if order.is_empty() => {
                let message = format!("Window function {} needs an ORDER BY.", function.name);
                return Err(Error::analysis("WINDOW_FUNCTION_FRAME_NOT_ORDERED", message));
            }
            Some(Kind::Window | Kind::Aggregate) => {}
            _ => {
                let message = format!("\"{}\" is no aggregate or window function.", function.name);
                return Err(Error::analysis("UNSUPPORTED_EXPR_FOR_WINDOW", message));
            }
        }
        let (frame, frame_name) = self.frame(window, &function, &order, names)?;
        let expr = substitute(function.expr, |node| {
            let (fun, params) = match node {
                Expr::WindowFunction(own) => (own.fun.clone(), own.params.clone()),
                Expr::AggregateFunction(own) if own.params.distinct => {
                    let message = "Distinct window functions are not supported.";
                    return Err(Error::analysis("DISTINCT_WINDOW_FUNCTION_UNSUPPORTED", message));
                }
                Expr::AggregateFunction(own) => {
                    let fun = WindowFunctionDefinition::AggregateUDF(own.func.clone());
                    let mut params =
                        WindowFunction::new(fun.clone(), own.params.args.clone()).params;
                    params.filter = own.params.filter.clone();
                    params.null_treatment = own.params.null_treatment;
                    (fun, params)
                }
                _ => return Ok(None),
            };
            let mut order_by = order.iter().map(SortKey::expr).collect_vec();
            if order_by.is_empty() && frame.units == WindowFrameUnits::Range {
                order_by.push(lit(1).sort(true, true));
            }
            let params = WindowFunctionParams {
                partition_by: partitions.iter().map(|key| key.expr.clone()).collect(),
                order_by,
                window_frame: frame.clone(),
                ..params
            };
            Ok(Some(WindowFunction { fun, params }.into()))
        })?;
        let clause =
            |keyword: &str, keys: String| (!keys.is_empty()).then(|| format!("{keyword} {keys}"));
        let clauses = [
            clause("PARTITION BY", partitions.iter().map(|key| &key.name).join(", ")),
            clause("ORDER BY", order.iter().map(SortKey::name).join(", ")),
            Some(frame_name),
        ];
        let name = format!("{} OVER ({})", function.name, clauses.iter().flatten().join(" "));
        Ok(Typed { expr, name, ..function })
    }

    /// The frame, and how Spark spells it in a column's name.
    fn frame(
        &self,
        window: &Window,
        function: &Typed,
        order: &[SortKey],
        names: Names,
    ) -> Result<(WindowFrame, String)> {
        let stated = window.frame_spec.as_ref().filter(|f| f.frame_type() != FrameType::Undefined);
        let Some(stated) = stated else {
            return Ok(default_frame(function, order));
        };
        let (units, keyword) = match stated.frame_type() {
            FrameType::Range => (WindowFrameUnits::Range, "RANGE"),
            _ => (WindowFrameUnits::Rows, "ROWS"),
        };
        let bound = |boundary: &Option<Box<FrameBoundary>>, lower| {
            let boundary = required(boundary.as_deref(), "a window frame")?.boundary.as_ref();
            self.bound(required(boundary, "a window frame")?, lower, units, order, names)
        };
        let ((start, from), (end, to)) =
            (bound(&stated.lower, true)?, bound(&stated.upper, false)?);
        let frame = WindowFrame::new_bounds(units, start, end);
        Ok((frame, format!("{keyword} BETWEEN {from} AND {to}")))
    }

    fn bound(
        &self,
        boundary: &Boundary,
        lower: bool,
        units: WindowFrameUnits,
        order: &[SortKey],
        names: Names,
    ) -> Result<(WindowFrameBound, String)> {
        let unbounded = ScalarValue::UInt64(None);
        let offset = match boundary {
            Boundary::CurrentRow(_) => {
                return Ok((WindowFrameBound::CurrentRow, "CURRENT ROW".into()));
            }
            Boundary::Unbounded(_) if lower => {
                return Ok((WindowFrameBound::Preceding(unbounded), "UNBOUNDED PRECEDING".into()));
            }
            Boundary::Unbounded(_) => {
                return Ok((WindowFrameBound::Following(unbounded), "UNBOUNDED FOLLOWING".into()));
            }
            Boundary::Value(offset) => self.expression(offset, names)?,
        };
        let name = match offset.name.strip_prefix("(- ").and_then(|name| name.strip_suffix(')')) {
            Some(name) => format!("{name} PRECEDING"),
            None => format!("{} FOLLOWING", offset.name),
        };
        let ty = match (units, order) {
            (WindowFrameUnits::Rows, _) => Type::Long,
            (_, [key]) if key.value.ty.is_numeric() && offset.ty.is_numeric() => {
                key.value.ty.clone()
            }
            (_, [key]) if key.value.ty == Type::Date && offset.ty.is_integral() => Type::Int,
            (_, [key]) if key.value.ty.is_datetime() && offset.ty.is_interval() => {
                offset.ty.clone()
            }
            _ => {
                let message =
                    "A RANGE frame with an offset needs one ORDER BY key of a matching type.";
                return Err(Error::analysis("DATATYPE_MISMATCH.RANGE_FRAME_INVALID_TYPE", message));
            }
        };
        let value = self.constant(&self.cast(offset, &ty)?, "The offset of a window frame")?;
        let (before, size) = match value {
            Value::Int(n) => (n < 0, Value::Int(n.saturating_abs())),
            Value::Float(n) => (n < 0.0, Value::Float(n.abs())),
            Value::Decimal(n) => (n < 0, Value::Decimal(n.abs())),
            _ => {
                return Err(Error::invalid(
                    "The offset of a window frame must be a number or interval.",
                ));
            }
        };
        let by_date = order.first().is_some_and(|key| key.value.ty == Type::Date);
        let interval = |months, days, micros: i64| {
            ScalarValue::new_interval_mdn(months, days, micros.saturating_mul(1000))
        };
        let size = match (units, &ty, &size) {
            (WindowFrameUnits::Rows, _, Value::Int(rows)) => {
                ScalarValue::UInt64(Some(*rows as u64))
            }
            (_, Type::Int, Value::Int(days)) if by_date => interval(0, *days as i32, 0),
            (_, Type::YearMonth(..), Value::Int(months)) => interval(*months as i32, 0, 0),
            (_, Type::DayTime(..), Value::Int(micros)) => {
                let day = crate::spark::zone::MICROS_PER_DAY;
                interval(0, (micros / day) as i32, micros % day)
            }
            _ => size.to_scalar(&ty)?,
        };
        let bound = if before { WindowFrameBound::Preceding } else { WindowFrameBound::Following };
        Ok((bound(size), name))
    }
}

fn default_frame(function: &Typed, order: &[SortKey]) -> (WindowFrame, String) {
    const RANKING: &[&str] = &["row_number", "rank", "dense_rank", "percent_rank", "ntile"];
    let (name, arguments) = function.name.split_once('(').unwrap_or_default();
    let offset = arguments.rsplit(", ").nth(1).unwrap_or_default();
    let spelled = match name {
        _ if order.is_empty() => "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING".into(),
        _ if RANKING.contains(&name) => "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW".into(),
        "lead" => format!("ROWS BETWEEN {offset} FOLLOWING AND {offset} FOLLOWING"),
        "lag" => {
            let offset = offset.parse::<i64>().map_or(0, i64::saturating_neg);
            format!("ROWS BETWEEN {offset} FOLLOWING AND {offset} FOLLOWING")
        }
        _ => "RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW".into(),
    };
    (WindowFrame::new((!order.is_empty()).then_some(false)), spelled)
}
