//! The command line: flags, the log and the runtime.

mod completions;
mod flags;
mod health;
mod log;
mod parent;
mod serve;
mod submit;
mod worker;

use std::error::Error;
use std::path::PathBuf;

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
    /// Run a PySpark job on a server of its own, as spark-submit would
    Submit(Box<submit::Flags>),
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
    /// Under the name `spark-submit`, the program is that one command.
    pub fn given() -> Self {
        let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
        match program.file_name().and_then(|name| name.to_str()) {
            Some("spark-submit" | "spark2-submit" | "spark3-submit") => {
                Self::Submit(Box::new(submit::Flags::parse()))
            }
            _ => Self::parse(),
        }
    }

    pub fn run(self) -> Outcome {
        match self {
            Self::Serve(flags) => run_process(flags.log_level, serve::run(*flags)),
            Self::Submit(flags) => submit::run(&flags),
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
