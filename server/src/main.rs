//! sparkgres: a Spark Connect server for PostgreSQL.

mod access;
mod batch;
mod budget;
mod cli;
mod cluster;
mod connect;
mod error;
mod files;
mod flight;
mod functions;
#[cfg(test)]
mod layers;
mod listener;
mod memory;
mod meter;
mod monitor;
mod plan;
mod postgres;
mod python;
mod serialization;
mod spark;
mod sql;
mod threads;

use std::process::ExitCode;

fn main() -> ExitCode {
    match cli::Command::given().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
