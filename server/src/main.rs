//! sparkgres: a Spark Connect server for PostgreSQL.

mod cli;
mod connect;
mod error;
mod files;
mod plan;
mod postgres;
mod spark;
mod sql;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match cli::Command::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
