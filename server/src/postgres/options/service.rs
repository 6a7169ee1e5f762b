//! `pg_service.conf`, whose sections give names to sets of connection parameters.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::named::{Named, Trust};
use crate::error::{Class, Error, Result};

/// Where Debian's libpq looks, unless `PGSYSCONFDIR` says otherwise.
const SYSTEM_FOLDER: &str = "/etc/postgresql-common";

/// A service's `host` and `port`, each perhaps a list.
#[derive(Default)]
pub struct Place {
    pub host: Option<String>,
    pub port: Option<String>,
}

/// Adds the parameters of the option `service`, if there is one, to those that are given.
pub fn apply(options: &mut Named) -> Result<Place> {
    let mut place = Place::default();
    let Some(name) = options.text("service") else { return Ok(place) };
    if options.trust == Trust::Guest {
        let message = "This server does not let clients use its `pg_service.conf`. Its operator \
                       can name a database with --database.";
        return Err(Error::plain(Class::Spark, message).with_sql_state("42501"));
    }
    for (key, value) in find(name)? {
        match key.as_str() {
            "host" => drop(place.host.get_or_insert(value)),
            "port" => drop(place.port.get_or_insert(value)),
            _ => options.set_default(&key, value),
        }
    }
    Ok(place)
}

fn find(name: &str) -> Result<Vec<(String, String)>> {
    let variable = |name| std::env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    let home = || std::env::home_dir().unwrap_or_default().join(".pg_service.conf");
    let system = variable("PGSYSCONFDIR").unwrap_or_else(|| SYSTEM_FOLDER.into());
    let files = [variable("PGSERVICEFILE").unwrap_or_else(home), system.join("pg_service.conf")];
    for file in &files {
        if let Some(parameters) = section(file, name)? {
            return Ok(parameters);
        }
    }
    let files = files.iter().map(|file| file.display()).join(" or ");
    Err(Error::invalid(format!("The service `{name}` is not defined in {files}.")))
}

/// As in libpq, only the lines of the section that is asked for must be valid.
fn section(file: &Path, name: &str) -> Result<Option<Vec<(String, String)>>> {
    let unusable = |cause| Error::invalid(format!("Cannot use {}: {cause}.", file.display()));
    let bytes = match std::fs::read(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| unusable(error.to_string()))?,
    };
    let (text, heading) = (String::from_utf8_lossy(&bytes), format!("[{name}]"));
    let mut lines = text.lines().map(str::trim).zip(1..);
    if !lines.any(|(line, _)| line.starts_with(&heading)) {
        return Ok(None);
    }
    let lines = lines.take_while(|(line, _)| !line.starts_with('['));
    let lines = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let parameter = |(line, number): (&str, usize)| {
        let is_name = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        match line.split_once('=').filter(|(key, _)| is_name(key)) {
            Some(("service", _)) => Err(unusable(format!("line {number} names another service"))),
            Some((key, value)) => Ok((key.to_lowercase(), value.to_owned())),
            None => Err(unusable(format!("line {number} is not NAME=VALUE"))),
        }
    };
    lines.map(parameter).try_collect().map(Some)
}
