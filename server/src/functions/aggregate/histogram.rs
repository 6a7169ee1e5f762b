//! `histogram_numeric`: Ben-Haim and Tom-Tov's streaming histogram, which keeps to its number of
//! bins by merging the two that are nearest.

use itertools::Itertools;

use super::fold::{Fold, fold};
use crate::error::Result;
use crate::functions::math::generators::Congruential;
use crate::functions::{Call, Function};
use crate::spark::cast::{Mode, cast};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::{Value, canonical};

pub const FUNCTIONS: &[Function] = &[Function::aggregate("histogram_numeric", 2..=2, histogram)];

/// Spark's seed for the choice among equally near bins.
const SEED: i64 = 31183;

fn histogram(call: &mut Call) -> Result<Typed> {
    let most = call.expect_at(1, &Type::Int)?.constant(1)?.int().unwrap_or(0);
    if most < 2 {
        let detail = "There must be at least 2 bins.";
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", detail));
    }
    let own = super::quantiles::summarize_as_double(call)?;
    let bins = |x| {
        let fields = [Field::new("x", x, true), Field::new("y", Type::Double, true)];
        Type::array(Type::record(fields), true)
    };
    let empty = Histogram {
        most: most as usize,
        whole_numbers: !call.ty(0).is_floating(),
        bins: Vec::new(),
        random: Congruential::new(SEED),
    };
    let result = fold(call, (), bins(call.ty(0)), Type::array(Type::Double, false), empty);
    cast(result, &bins(own), Mode::Try, call.settings)
}

#[derive(Clone)]
struct Histogram {
    most: usize,
    whole_numbers: bool,
    /// Centres, in ascending order, and heights.
    bins: Vec<(f64, f64)>,
    random: Congruential,
}

impl Histogram {
    fn trim(&mut self) {
        while self.bins.len() > self.most {
            let (mut nearest, mut least, mut ties) = (0, f64::INFINITY, 1.0);
            for (at, (low, high)) in self.bins.iter().tuple_windows().enumerate() {
                let gap = high.0 - low.0;
                if gap < least {
                    (nearest, least, ties) = (at, gap, 1.0);
                } else if gap == least {
                    ties += 1.0;
                    nearest = if self.random.double() <= 1.0 / ties { at } else { nearest };
                }
            }
            let (high, low) = (self.bins.remove(nearest + 1), self.bins[nearest]);
            let height = low.1 + high.1;
            self.bins[nearest] = (low.0 * (low.1 / height) + high.0 / height * high.1, height);
        }
    }
}

impl Fold for Histogram {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        let x = match row[0] {
            Value::Int(n) => n as f64,
            Value::Float(x) => canonical(x),
            _ => return Ok(()),
        };
        match self.bins.binary_search_by(|bin| bin.0.total_cmp(&x)) {
            Ok(at) => self.bins[at].1 += 1.0,
            Err(at) => self.bins.insert(at, (x, 1.0)),
        }
        self.trim();
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        let numbers: Vec<_> = saved.list()?.iter().map(Value::float).try_collect()?;
        self.bins.extend(numbers.into_iter().tuples::<(_, _)>());
        self.bins.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.trim();
        Ok(())
    }

    fn save(&mut self) -> Value {
        Value::List(self.bins.iter().flat_map(|bin| [bin.0, bin.1]).map(Value::Float).collect())
    }

    fn finish(&mut self) -> Result<Value> {
        let bin = |&(x, y): &(f64, f64)| {
            let x = if self.whole_numbers { Value::Int(x as i64) } else { x.into() };
            Value::Struct(vec![x, y.into()])
        };
        Ok((!self.bins.is_empty()).then(|| Value::List(self.bins.iter().map(bin).collect())).into())
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.bins[..])
    }
}
