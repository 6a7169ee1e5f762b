//! Aggregate functions. Where it is exact, one is built from DataFusion's own aggregates and a
//! kernel that finishes their result: those are fast, and PostgreSQL can compute them too.

mod cardinality;
mod central;
mod collect;
mod combine;
mod count;
mod count_min;
mod extreme;
mod first;
mod fold;
mod function;
pub mod gather;
mod histogram;
mod moments;
mod percentile;
mod quantiles;
mod sum;

pub use central::{Moments, statistic, statistic_with};
pub use combine::BITMAP_BYTES;
pub use first::skips_nulls;
pub use fold::{Fold, fold, rows_type};

pub use function::{Pick, aggregate_origin, pick_of};

use super::Function;

pub const FUNCTIONS: &[&[Function]] = &[
    count::FUNCTIONS,
    cardinality::FUNCTIONS,
    sum::FUNCTIONS,
    extreme::FUNCTIONS,
    moments::FUNCTIONS,
    first::FUNCTIONS,
    collect::FUNCTIONS,
    percentile::FUNCTIONS,
    quantiles::FUNCTIONS,
    central::FUNCTIONS,
    combine::FUNCTIONS,
    histogram::FUNCTIONS,
    count_min::FUNCTIONS,
];
