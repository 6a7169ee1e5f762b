//! The command line: flags, the log and the runtime.

mod completions;
mod flags;
mod health;
mod log;
mod parent;
mod serve;
mod worker;

use std::error::Error;

use clap::Parser;
use tracing::level_filters::LevelFilter;

use self::flags::Flags;
use crate::{listener, threads};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// A Spark Connect server that moves PostgreSQL data into and out of PySpark.
#[derive(Parser)]
#[command(name = "sparkgres", version)]
pub enum Command {
    /// Serve Spark Connect, and print the sc:// URL to give to PySpark
    Serve(Box<Flags>),
    /// Run parts of a server's queries, and print the address to give to its --workers
    Worker(worker::Flags),
    /// Exit with 0 if a server or a worker is serving; needs no token or certificate
    Health(health::Flags),
    /// Print a script that completes these commands and their flags
    Completions {
        /// The shell that will load it
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Serve(flags) => run_process(flags.log_level, serve::run(*flags)),
            Self::Worker(flags) => run_process(flags.log_level, worker::run(flags)),
            Self::Health(flags) => health::run(&flags),
            Self::Completions { shell } => completions::run(shell),
        }
    }
}

fn run_process(level: LevelFilter, work: impl Future<Output = Outcome>) -> Outcome {
    log::start(level);
    listener::raise_file_limit();
    threads::run(work)?
}
