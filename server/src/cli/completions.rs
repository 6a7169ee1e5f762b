//! `sparkgres completions`: prints the script with which a shell completes commands and flags.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Command, Outcome};

pub fn run(shell: Shell) -> Outcome {
    // Given standard output itself, the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "sparkgres", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
