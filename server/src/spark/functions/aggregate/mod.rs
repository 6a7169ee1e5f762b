//! Aggregate functions. Where it is exact, one is built from DataFusion's own aggregates and a
//! kernel that finishes their result: those are fast, and PostgreSQL can compute them too.

mod cardinality;
mod collect;
mod count;
mod extreme;
mod first;
mod fold;
mod function;
pub mod gather;
mod moments;
mod percentile;
mod quantiles;
mod sum;

pub use first::skips_nulls;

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
];
