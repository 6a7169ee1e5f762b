//! The password file of libpq and pgjdbc, whose lines are `host:port:database:user:password`.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::address::Host;
use super::named::Named;
use super::password::{NO_PASSWORD, Secret};
use super::password_source::Account;

/// Where builds of PostgreSQL put their sockets. The file calls these `localhost`.
const USUAL_SOCKET_FOLDERS: [&str; 3] = ["/tmp", "/run/postgresql", "/var/run/postgresql"];

pub fn path(options: &Named) -> PathBuf {
    let variable = || std::env::var_os("PGPASSFILE").filter(|path| !path.is_empty());
    let stated = options.text("passfile").map(PathBuf::from).or_else(|| variable().map(Into::into));
    stated.unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".pgpass"))
}

pub async fn look_up(path: &Path, account: &Account, host: &Host) -> Result<Secret, String> {
    let none = |reason: &str| format!("{NO_PASSWORD}. The file {} {reason}", path.display());
    let metadata = tokio::fs::metadata(path).await.map_err(|_| NO_PASSWORD)?;
    if !metadata.is_file() {
        return Err(none("is not a plain file"));
    } else if metadata.permissions().mode() & 0o077 != 0 {
        return Err(none("is not used, because others have access to it: run `chmod 600` on it"));
    }
    let bytes = tokio::fs::read(path).await.map_err(|e| none(&format!("cannot be read: {e}")))?;
    let text = String::from_utf8_lossy(&bytes);
    let found = text.lines().find_map(|line| password_in(line, account, host));
    let found = found.filter(|password| !password.is_empty());
    found.map(|password| Secret::new(&password)).ok_or_else(|| none("has none for this login"))
}

fn password_in(line: &str, account: &Account, host: &Host) -> Option<String> {
    if line.starts_with('#') {
        return None;
    }
    let is_local = USUAL_SOCKET_FOLDERS.contains(&host.name.as_str());
    let rest = after(line, &host.name, char::eq_ignore_ascii_case)
        .or_else(|| after(line, "localhost", char::eq).filter(|_| is_local))?;
    let fields = [&host.port.to_string(), &account.database, &account.user];
    let rest = fields.iter().try_fold(rest, |rest, field| after(rest, field, char::eq))?;
    let (mut password, mut characters) = (String::new(), rest.chars());
    while let Some(next) = characters.next().filter(|next| *next != ':') {
        password.push(if next == '\\' { characters.next().unwrap_or(next) } else { next });
    }
    Some(password)
}

/// The rest of a line whose first field is `*` or `wanted`. The line is not cut at colons first,
/// because those of an IPv6 address need no backslash.
fn after<'a>(line: &'a str, wanted: &str, same: fn(&char, &char) -> bool) -> Option<&'a str> {
    line.strip_prefix("*:").or_else(|| {
        let mut characters = line.chars();
        for expected in wanted.chars() {
            let next = characters.next()?;
            let next = if next == '\\' { characters.next()? } else { next };
            same(&next, &expected).then_some(())?;
        }
        characters.as_str().strip_prefix(':')
    })
}
