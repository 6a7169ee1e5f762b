//! Reading a password from a file or from a command. No error repeats what either holds or prints.

use std::path::PathBuf;
use std::process::Stdio;

use scopeguard::ScopeGuard;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Command;

use super::address::Host;
use super::passfile;
use super::password::Secret;

const SHELL: &str = "/bin/sh";
/// Cloud tokens run to a few thousand.
const MOST_BYTES: u64 = 1 << 16;
/// The server's own secrets, which are no business of a command's.
const WITHHELD: [&str; 3] = ["SPARKGRES_TOKEN", "SPARKGRES_WORKER_TOKEN", "SPARKGRES_DATABASE"];

#[derive(PartialEq)]
pub enum Source {
    /// In the form of `.pgpass`.
    Passfile(PathBuf),
    /// It holds the password alone.
    File(PathBuf),
    Command(Secret),
}

#[derive(PartialEq)]
pub struct Account {
    pub user: String,
    pub database: String,
}

impl Source {
    pub async fn read(&self, account: &Account, host: &Host) -> Result<Secret, String> {
        match self {
            Self::Passfile(path) => passfile::look_up(path, account, host).await,
            Self::File(path) => {
                let read =
                    async { first_line(&contents(tokio::fs::File::open(path).await?).await?) };
                let failed = |e| format!("Cannot use {} as `passwordFile`: {e}", path.display());
                read.await.map_err(failed)
            }
            Self::Command(text) => (run(text.expose(), account, host).await)
                .map_err(|error| format!("The `passwordCommand` failed: {error}")),
        }
    }
}

async fn run(text: &str, account: &Account, host: &Host) -> std::io::Result<Secret> {
    let mut command = Command::new(SHELL);
    command.args(["-c", text]).process_group(0);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    command.env("PGHOST", &host.name).env("PGPORT", host.port.to_string());
    command.env("PGUSER", &account.user).env("PGDATABASE", &account.database);
    for name in WITHHELD {
        command.env_remove(name);
    }
    let mut child = command.spawn()?;
    // If the wait is given up, the shell's own children must go too.
    let group = scopeguard::guard(child.id(), |leader| {
        if let Some(id) = leader {
            let kill = format!("kill -s KILL -- -{id}");
            let _ = Command::new(SHELL).args(["-c", &kill]).stderr(Stdio::null()).spawn();
        }
    });
    let output = contents(child.stdout.take().ok_or(std::io::ErrorKind::BrokenPipe)?).await?;
    let status = child.wait().await?;
    ScopeGuard::into_inner(group);
    match status.success() {
        true => first_line(&output),
        false => Err(std::io::Error::other(status.to_string())),
    }
}

async fn contents(from: impl AsyncRead + Unpin) -> std::io::Result<String> {
    let mut text = String::new();
    match from.take(MOST_BYTES + 1).read_to_string(&mut text).await? as u64 {
        ..=MOST_BYTES => Ok(text),
        _ => Err(std::io::Error::other("it is too long for a password")),
    }
}

fn first_line(text: &str) -> std::io::Result<Secret> {
    let line = text.lines().next().filter(|line| !line.is_empty());
    line.map(Secret::new).ok_or_else(|| std::io::Error::other("its first line is empty"))
}
