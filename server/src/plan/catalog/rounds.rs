//! What bears on the rounds of a recursive query: a LIMIT ends them early, and each has its own
//! random numbers.

use std::cell::Cell;
use std::rc::Rc;

use datafusion::logical_expr::LogicalPlan;

use crate::error::Result;
use crate::plan::frame::{Frame, has_subquery};
use crate::plan::resolver::Resolver;
use crate::spark::constant;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// How many rows a LIMIT takes, and whether a recursion has stopped for it.
pub struct Wanted {
    rows: usize,
    has_stopped: Cell<bool>,
}

impl Wanted {
    /// The caller stops if this is true.
    pub fn is_met_by(&self, rows: usize) -> bool {
        let is_met = rows >= self.rows;
        self.has_stopped.set(self.has_stopped.get() || is_met);
        is_met
    }
}

impl Resolver<'_> {
    /// Resolves the input of a LIMIT. A recursion in it stops at that many rows, and is run again
    /// in full if the plan then shows that the result depends on the rest.
    pub fn first_rows(
        &self,
        rows: Option<usize>,
        resolve: impl Fn() -> Result<Frame>,
    ) -> Result<Frame> {
        let under = |wanted| {
            let mut environment = self.environment.borrow().clone();
            environment.wanted = wanted;
            self.within(environment, &resolve)
        };
        let wanted = rows.map(|rows| Rc::new(Wanted { rows, has_stopped: Cell::new(false) }));
        let frame = under(wanted.clone())?;
        match wanted.is_some_and(|wanted| wanted.has_stopped.get()) && !is_row_by_row(&frame.plan) {
            true => under(None),
            false => Ok(frame),
        }
    }

    /// As in Spark, a stated seed grows by one with each round.
    pub fn shift_seed(&self, function: &str, arguments: &mut [Typed]) -> Result<()> {
        let round = self.environment.borrow().round;
        let position = match function {
            _ if round == 0 => return Ok(()),
            "rand" | "random" | "randn" | "uuid" => 0,
            "randstr" | "shuffle" => 1,
            "uniform" => 2,
            _ => return Ok(()),
        };
        if let Some(seed) = arguments.get_mut(position)
            && let Some(Value::Int(stated)) = constant::evaluate(&seed.expr)?
        {
            *seed = self.literal(Value::Int(stated.wrapping_add(round)), Type::Long)?;
        }
        Ok(())
    }
}

/// Whether each row of the plan's inputs gives one row, whatever the others hold.
#[recursive::recursive]
fn is_row_by_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(own) => {
            !own.expr.iter().any(has_subquery) && is_row_by_row(&own.input)
        }
        LogicalPlan::Union(own) => own.inputs.iter().all(|input| is_row_by_row(input)),
        other => other.inputs().is_empty(),
    }
}
