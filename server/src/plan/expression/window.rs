//! A function computed over a window.

use arrow::compute::SortOptions;
use datafusion::logical_expr::{Expr, SortExpr, WindowFrame};
use itertools::Itertools;
use sparkgres_proto::expression::Window;
use sparkgres_proto::expression::window::window_frame::frame_boundary::Boundary;
use sparkgres_proto::expression::window::window_frame::{FrameBoundary, FrameType};

use super::{Names, SortKey, operand};
use crate::error::{Class, Error, Result};
use crate::functions::window::{Edge, Frame, over_frame};
use crate::functions::{Kind, one_zero};
use crate::plan::frame::substitute;
use crate::plan::resolver::{Resolver, required};
use crate::spark::constant;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

const WHOLE: &str = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING";
const ROWS_SO_FAR: &str = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW";
const PEERS_SO_FAR: &str = "RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW";

/// One end of a frame.
struct Bound {
    edge: Edge,
    /// The columns that the edge reads.
    keys: Vec<Expr>,
    offset: Option<Value>,
    name: String,
}

impl Bound {
    fn new(edge: Edge, name: &str) -> Self {
        Self { edge, keys: Vec::new(), offset: None, name: name.to_owned() }
    }

    fn peers(order: &[SortKey]) -> Self {
        let keys = order.iter().map(|key| one_zero(key.value.clone()).expr).collect_vec();
        Self { keys, ..Self::new(Edge::Peers(order.len()), "CURRENT ROW") }
    }
}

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
        let python = self.call_of_python(message, names, true)?;
        let function = python.map_or_else(|| self.call(message, names), Ok)?;
        let partitions = window.partition_spec.iter().map(|key| self.expression(key, names));
        let partitions: Vec<_> = partitions.try_collect()?;
        let order: Vec<_> =
            window.order_spec.iter().map(|o| self.sort_key(o, names)).try_collect()?;
        match self.function_kind(message) {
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
        let (frame, keys, mut frame_name) = self.frame(window, &order, names)?;
        if let Some(own) = own_frame(&function.name) {
            if stated_frame(window).is_some() && own != frame_name {
                let message = format!("The window frame of {} must be {own}.", function.name);
                return Err(Error::plain(Class::Analysis, message));
            }
            frame_name = own;
        }
        let sort =
            |key: &SortKey| SortExpr { expr: one_zero(key.value.clone()).expr, ..key.expr() };
        let spelled = format!("{} {frame_name}", function.name);
        let expr = substitute(function.expr, |node| {
            let call = match node {
                Expr::AggregateFunction(own) if own.params.distinct => {
                    let message = "Distinct window functions are not supported.";
                    return Err(Error::analysis("DISTINCT_WINDOW_FUNCTION_UNSUPPORTED", message));
                }
                Expr::AggregateFunction(own) => over_frame(own, frame, &keys, &spelled),
                Expr::WindowFunction(_) => node.clone(),
                _ => return Ok(None),
            };
            let Expr::WindowFunction(mut call) = call else { return Ok(None) };
            call.params.partition_by =
                partitions.iter().map(|k| one_zero(k.clone()).expr).collect();
            call.params.order_by = order.iter().map(sort).collect();
            // No function reads DataFusion's frame, but this one lets the rankings stream.
            call.params.window_frame = WindowFrame::new((!order.is_empty()).then_some(true));
            Ok(Some(Expr::WindowFunction(call)))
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

    /// The frame, the columns that it reads, and how Spark spells it in a column's name.
    fn frame(
        &self,
        window: &Window,
        order: &[SortKey],
        names: Names,
    ) -> Result<(Frame, Vec<Expr>, String)> {
        let Some(stated) = stated_frame(window) else {
            let (end, name) = match order {
                [] => (Bound::new(Edge::Unbounded, ""), WHOLE),
                _ => (Bound::peers(order), PEERS_SO_FAR),
            };
            return Ok((Frame { start: Edge::Unbounded, end: end.edge }, end.keys, name.into()));
        };
        let by_range = stated.frame_type() == FrameType::Range;
        let bound = |boundary: &Option<Box<FrameBoundary>>, unbounded: &str| {
            let boundary = required(boundary.as_deref(), "a window frame")?.boundary.as_ref();
            match required(boundary, "a window frame")? {
                Boundary::Unbounded(_) => Ok(Bound::new(Edge::Unbounded, unbounded)),
                _ if by_range && order.is_empty() => Err(Error::analysis(
                    "DATATYPE_MISMATCH.RANGE_FRAME_WITHOUT_ORDER",
                    "A RANGE frame needs an ORDER BY.",
                )),
                Boundary::CurrentRow(_) if by_range => Ok(Bound::peers(order)),
                Boundary::CurrentRow(_) => Ok(Bound::new(Edge::Rows(0), "CURRENT ROW")),
                Boundary::Value(offset) => {
                    self.offset_bound(self.expression(offset, names)?, by_range.then_some(order))
                }
            }
        };
        let start = bound(&stated.lower, "UNBOUNDED PRECEDING")?;
        let end = bound(&stated.upper, "UNBOUNDED FOLLOWING")?;
        let keyword = if by_range { "RANGE" } else { "ROWS" };
        let name = format!("{keyword} BETWEEN {} AND {}", start.name, end.name);
        if start.offset.zip(end.offset).is_some_and(|(start, end)| start > end) {
            let message = format!("The window frame {name} starts after its end.");
            let condition = "DATATYPE_MISMATCH.SPECIFIED_WINDOW_FRAME_WRONG_COMPARISON";
            return Err(Error::analysis(condition, message));
        }
        Ok((Frame { start: start.edge, end: end.edge }, [start.keys, end.keys].concat(), name))
    }

    /// The offset counts rows, unless it is from the key of a RANGE frame's `order`.
    fn offset_bound(&self, offset: Typed, order: Option<&[SortKey]>) -> Result<Bound> {
        let negated = offset.name.strip_prefix("negative(").or(offset.name.strip_prefix("(- "));
        // Spark no longer sees the minus once it has cast the offset to the key's type.
        let is_cast =
            matches!(order, Some([key]) if key.value.ty.is_numeric() && key.value.ty != offset.ty);
        let name = match negated.and_then(|name| name.strip_suffix(')')) {
            Some(size) if is_cast => format!("(- {size}) FOLLOWING"),
            Some(size) => format!("{size} PRECEDING"),
            None => format!("{} FOLLOWING", offset.name),
        };
        let refuse = |condition, fault: &str| {
            Error::analysis(condition, format!("The window frame's bound {name} {fault}."))
        };
        let evaluate = |offset: &Typed| {
            constant::evaluate(&offset.expr)?.filter(|value| !value.is_null()).ok_or_else(|| {
                let condition = "DATATYPE_MISMATCH.SPECIFIED_WINDOW_FRAME_WITHOUT_FOLDABLE";
                refuse(condition, "must be a constant other than NULL")
            })
        };
        let key = match order {
            Some([key]) => key,
            Some(_) => {
                let condition = "DATATYPE_MISMATCH.RANGE_FRAME_MULTI_ORDER";
                return Err(refuse(condition, "needs an ORDER BY of exactly one key"));
            }
            None => {
                let rows = evaluate(&offset)?.int().ok().filter(|_| offset.ty.is_integral());
                let rows = rows.filter(|rows| i32::try_from(*rows).is_ok()).ok_or_else(|| {
                    let condition = "DATATYPE_MISMATCH.SPECIFIED_WINDOW_FRAME_UNACCEPTED_TYPE";
                    refuse(condition, "must be an \"INT\"")
                })?;
                return Ok(Bound {
                    offset: Some(rows.into()),
                    ..Bound::new(Edge::Rows(rows), &name)
                });
            }
        };
        let offset = match (&key.value.ty, &offset.ty) {
            (own, ty) if own.is_numeric() && (ty.is_numeric() || *ty == Type::String) => {
                self.cast(offset, own)?
            }
            (Type::Date, ty) if ty.is_integral() => self.cast(offset, &Type::Int)?,
            (Type::Date, Type::YearMonth(..) | Type::DayTime(0, 0))
            | (Type::YearMonth(..), Type::YearMonth(..))
            | (Type::DayTime(..), Type::DayTime(..)) => offset,
            (Type::Timestamp | Type::TimestampNtz, ty) if ty.is_interval() => offset,
            (own, _) => {
                let fault = format!("does not suit an ORDER BY key of type \"{}\"", own.sql());
                return Err(refuse("DATATYPE_MISMATCH.RANGE_FRAME_INVALID_TYPE", &fault));
            }
        };
        let value = evaluate(&offset)?;
        // In a wider type, a limit beyond the range of the key's own does not overflow.
        let own = match key.value.ty {
            Type::Byte | Type::Short | Type::Int => self.cast(key.value.clone(), &Type::Long)?,
            Type::Long => self.cast(key.value.clone(), &Type::Decimal(20, 0))?,
            _ => key.value.clone(),
        };
        let limit = self.invoke(if key.ascending { "+" } else { "-" }, [own.clone(), offset])?;
        let keys = [self.cast(own, &limit.ty)?, limit].map(|key| one_zero(key).expr).into();
        let order = SortOptions { descending: !key.ascending, nulls_first: key.nulls_first };
        Ok(Bound { edge: Edge::Key(order), keys, offset: Some(value), name })
    }
}

fn stated_frame(window: &Window) -> Option<&sparkgres_proto::expression::window::WindowFrame> {
    window.frame_spec.as_deref().filter(|frame| frame.frame_type() != FrameType::Undefined)
}

/// The one frame that a function allows, if it does not take any. `call` is its column's name.
fn own_frame(call: &str) -> Option<String> {
    let (function, arguments) = call.split_once('(')?;
    let offset = || arguments.rsplit(", ").find_map(|part| part.parse::<i64>().ok()).unwrap_or(1);
    let one_row = |offset: i64| format!("ROWS BETWEEN {offset} FOLLOWING AND {offset} FOLLOWING");
    match function {
        "row_number" | "RANK" | "DENSE_RANK" | "PERCENT_RANK" | "ntile" => Some(ROWS_SO_FAR.into()),
        "cume_dist" => Some(PEERS_SO_FAR.into()),
        "lead" => Some(one_row(offset())),
        "lag" => Some(one_row(offset().saturating_neg())),
        _ => None,
    }
}
