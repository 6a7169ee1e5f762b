//! Random samples. Each row draws `rand(seed)`, as it does in Spark.

use datafusion::logical_expr::lit;
use itertools::Itertools;
use sparkgres_proto as pb;

use super::block::unnest;
use crate::error::{Error, Result};
use crate::plan::expression::Names;
use crate::plan::frame::Frame;
use crate::plan::resolver::{Resolver, required};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// Beyond this mean, the first term of the Poisson distribution underflows.
const MAX_COPIES: f64 = 700.0;

impl Resolver<'_> {
    pub(super) fn sample(&self, message: &pb::Sample) -> Result<Frame> {
        let mut frame = self.input(&message.input)?;
        let fraction = message.upper_bound - message.lower_bound;
        let most = if message.with_replacement() { MAX_COPIES } else { 1.0 + 1e-6 };
        if !(0.0..=most).contains(&fraction) {
            let message =
                format!("Sampling fraction ({fraction}) must be on interval [0, {most:.0}].");
            return Err(Error::invalid(message));
        }
        let (from_start, seed) = (message.lower_bound == 0.0, message.seed);
        if from_start && !message.with_replacement() && !message.deterministic_order {
            let seed = seed.unwrap_or_else(rand::random);
            if let Some(plan) = crate::postgres::sampled(&frame.plan, fraction, seed) {
                return Ok(Frame { plan, ..frame });
            }
        }
        // The parts of a `randomSplit` are disjoint only if each sees the rows in the same order.
        let keys = frame
            .columns
            .iter()
            .filter(|c| !c.field.ty.contains(&|ty| matches!(ty, Type::Map(..) | Type::Variant)));
        let keys = keys.map(|column| column.expr().sort(true, true)).collect_vec();
        if message.deterministic_order && !keys.is_empty() {
            frame = frame.sort(keys)?;
        }
        let mut draw = self.draw(message.seed)?;
        frame = self.provide_position(frame, [&mut draw.expr])?;
        if message.with_replacement() {
            let copies =
                Kernel::strict("poisson", Type::array(Type::Boolean, false), move |args| {
                    Ok(vec![Value::Bool(true); poisson(fraction, args[0].float()?)].into())
                });
            return unnest(frame, &self.scratch("copy"), copies.keyed(fraction).call([draw]).expr);
        }
        frame.filter(
            draw.expr
                .clone()
                .gt_eq(lit(message.lower_bound))
                .and(draw.expr.lt(lit(message.upper_bound))),
        )
    }

    pub(super) fn sample_by(&self, message: &pb::StatSampleBy) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let stratum =
            self.expression(required(message.col.as_ref(), "a column")?, Names::of(&frame))?;
        let mut branches = Vec::new();
        for stated in &message.fractions {
            if !(0.0..=1.0).contains(&stated.fraction) {
                return Err(Error::invalid(format!(
                    "Fractions must be in [0, 1], but got {}.",
                    stated.fraction
                )));
            }
            branches.push(
                self.invoke(
                    "<=>",
                    [stratum.clone(), self.plain_literal(stated.stratum.as_ref())?],
                )?,
            );
            branches.push(self.literal(stated.fraction, Type::Double)?);
        }
        let zero = self.literal(0.0, Type::Double)?;
        let fraction = if branches.is_empty() { zero } else { self.invoke("when", branches)? };
        self.keep(frame, self.invoke("<", [self.draw(message.seed)?, fraction])?)
    }

    fn draw(&self, seed: Option<i64>) -> Result<Typed> {
        self.invoke("rand", [self.literal(seed.unwrap_or_else(rand::random), Type::Long)?])
    }
}

/// The Poisson variate at a quantile.
fn poisson(mean: f64, quantile: f64) -> usize {
    let (mut count, mut term) = (0, (-mean).exp());
    let mut below = term;
    while below < quantile && term > 0.0 {
        count += 1;
        term *= mean / count as f64;
        below += term;
    }
    count
}
