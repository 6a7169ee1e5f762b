//! Skewness, kurtosis and linear regression, from central moments.

use super::fold::{Fold, fold};
use super::moments::gives_nan;
use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("skewness", 1..=1, |call| match gives_nan(call) {
        true => statistic(call, |m| m.skewness().or(Some(f64::NAN))),
        false => statistic(call, Moments::skewness),
    }),
    Function::aggregate("kurtosis", 1..=1, |call| match gives_nan(call) {
        true => statistic(call, |m| m.kurtosis().or(Some(f64::NAN))),
        false => statistic(call, Moments::kurtosis),
    }),
    Function::aggregate("regr_count", 2..=2, |call| paired(call, "count", 0)),
    Function::aggregate("regr_avgy", 2..=2, |call| paired(call, "avg", 0)),
    Function::aggregate("regr_avgx", 2..=2, |call| paired(call, "avg", 1)),
    Function::aggregate("regr_sxx", 2..=2, |call| statistic(call, |m| Some(m.xx))),
    Function::aggregate("regr_syy", 2..=2, |call| statistic(call, |m| Some(m.yy))),
    Function::aggregate("regr_sxy", 2..=2, |call| statistic(call, |m| Some(m.xy))),
    Function::aggregate("regr_slope", 2..=2, |call| statistic(call, Moments::slope)),
    Function::aggregate("regr_intercept", 2..=2, |call| {
        statistic(call, |m| Some(m.origin_y + m.y - m.slope()? * (m.origin_x + m.x)))
    }),
    Function::aggregate("regr_r2", 2..=2, |call| {
        statistic(call, |m| (m.xx != 0.0).then(|| m.correlation().map_or(1.0, |r| r * r)))
    }),
];

/// From this size, the first value is the origin. Smaller ones are rounded just as Spark rounds them.
const FAR_FROM_ZERO: f64 = 1e6;

/// An aggregate of one argument, over the rows in which the other is not NULL.
fn paired(call: &mut Call, function: &str, index: usize) -> Result<Typed> {
    for at in 0..2 {
        if !call.ty(at).is_numeric() {
            call.expect_at(at, &Type::Double)?;
        }
    }
    let present = call.invoke("isnotnull", vec![call.arg(1 - index)?])?;
    call.invoke(function, vec![call.invoke("when", vec![present, call.arg(index)?])?])
}

/// The arguments are `x` alone, or `y` and `x`. `finish` sees at least one row.
pub fn statistic(call: &mut Call, finish: fn(&Moments) -> Option<f64>) -> Result<Typed> {
    statistic_with(call, (), finish)
}

/// The same, for a `finish` that has `captured` something.
pub fn statistic_with(
    call: &mut Call,
    captured: impl std::fmt::Debug,
    finish: impl Fn(&Moments) -> Option<f64> + Clone + Send + Sync + 'static,
) -> Result<Typed> {
    let empty = Statistic(Moments::default(), finish);
    Ok(fold(
        call.expect(&[Type::Double])?,
        captured,
        Type::Double,
        Type::array(Type::Double, false),
        empty,
    ))
}

/// The count, the means, and the sums of products of the deviations from the means. Each mean is
/// kept as its distance from an origin, so that large values close together lose no digits.
#[derive(Clone, Copy, Default)]
pub struct Moments {
    pub n: f64,
    origin_x: f64,
    origin_y: f64,
    x: f64,
    y: f64,
    pub xx: f64,
    xy: f64,
    /// `xy` again, but rounded as in Welford's method, which gives a variance Spark's last digit.
    pub spread: f64,
    yy: f64,
    pub xxx: f64,
    pub xxxx: f64,
}

impl Moments {
    fn skewness(&self) -> Option<f64> {
        (self.xx != 0.0).then(|| self.n.sqrt() * self.xxx / self.xx.powi(3).sqrt())
    }

    fn kurtosis(&self) -> Option<f64> {
        (self.xx != 0.0).then(|| self.n * self.xxxx / (self.xx * self.xx) - 3.0)
    }

    fn slope(&self) -> Option<f64> {
        (self.xx != 0.0).then(|| self.xy / self.xx)
    }

    pub fn correlation(&self) -> Option<f64> {
        (self.xx != 0.0 && self.yy != 0.0).then(|| self.xy / (self.xx * self.yy).sqrt())
    }

    #[inline]
    fn of_row(y: f64, x: f64) -> Self {
        // An infinity's deviation from itself is NaN, not 0.
        let [dx, dy] = [x, y].map(|value| if value.is_finite() { 0.0 } else { f64::NAN });
        let [origin_x, origin_y] =
            [x, y].map(|value| if value.abs() < FAR_FROM_ZERO { 0.0 } else { value });
        let (x, y) = (x - origin_x, y - origin_y);
        Self {
            n: 1.0,
            origin_x,
            origin_y,
            x,
            y,
            xx: dx,
            xy: dx * dy,
            spread: dx * dy,
            yy: dy,
            xxx: dx,
            xxxx: dx,
        }
    }

    /// Pébay's formulas for the moments of two parts together.
    #[inline]
    fn join(a: Self, b: Self) -> Self {
        if a.n == 0.0 || b.n == 0.0 {
            return if a.n == 0.0 { b } else { a };
        }
        let n = a.n + b.n;
        let dx = (b.origin_x - a.origin_x) + (b.x - a.x);
        let dy = (b.origin_y - a.origin_y) + (b.y - a.y);
        let (step, y_step, pairs) = (dx / n, dy / n, a.n * b.n);
        Self {
            n,
            origin_x: a.origin_x,
            origin_y: a.origin_y,
            x: a.x + step * b.n,
            y: a.y + y_step * b.n,
            xx: a.xx + b.xx + dx * step * pairs,
            xy: a.xy + b.xy + dy * step * pairs,
            spread: a.spread + b.spread + dy * if b.n == 1.0 { dx - step } else { step * pairs },
            yy: a.yy + b.yy + dy * y_step * pairs,
            xxx: (a.xxx + b.xxx)
                + step * step * dx * pairs * (a.n - b.n)
                + 3.0 * step * (a.n * b.xx - b.n * a.xx),
            xxxx: (a.xxxx + b.xxxx)
                + step.powi(3) * dx * pairs * (a.n * a.n - pairs + b.n * b.n)
                + 6.0 * step * step * (a.n * a.n * b.xx + b.n * b.n * a.xx)
                + 4.0 * step * (a.n * b.xxx - b.n * a.xxx),
        }
    }
}

#[derive(Clone)]
struct Statistic<F>(Moments, F);

impl<F: Fn(&Moments) -> Option<f64> + Clone + Send + Sync + 'static> Fold for Statistic<F> {
    #[inline]
    fn add(&mut self, row: &[Value]) -> Result<()> {
        if let (Some(Value::Float(y)), Some(Value::Float(x))) = (row.first(), row.last()) {
            self.0 = Moments::join(self.0, Moments::of_row(*y, *x));
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        let numbers = saved.list()?.iter().map(Value::float).collect::<Result<Vec<_>>>()?;
        let [n, origin_x, origin_y, x, y, xx, xy, spread, yy, xxx, xxxx] = numbers[..] else {
            return Err(Error::internal("Saved moments are incomplete."));
        };
        self.0 = Moments::join(
            self.0,
            Moments { n, origin_x, origin_y, x, y, xx, xy, spread, yy, xxx, xxxx },
        );
        Ok(())
    }

    fn save(&mut self) -> Value {
        let Moments { n, origin_x, origin_y, x, y, xx, xy, spread, yy, xxx, xxxx } = self.0;
        Value::List(
            [n, origin_x, origin_y, x, y, xx, xy, spread, yy, xxx, xxxx].map(Value::Float).into(),
        )
    }

    fn finish(&mut self) -> Result<Value> {
        Ok((self.0.n > 0.0).then(|| (self.1)(&self.0)).flatten().into())
    }
}
