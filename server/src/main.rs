//! sparkgres: a Spark Connect server for PostgreSQL.

mod connect;
mod error;
mod plan;
mod postgres;
mod spark;
mod sql;

fn main() {}
