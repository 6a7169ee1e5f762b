//! The files that a session has uploaded for its Python code, in a folder that ends with it.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use tempfile::{NamedTempFile, TempDir};

use crate::error::{Class, Error, Result};

const KINDS: [&str; 3] = ["pyfiles/", "files/", "archives/"];
const MOST_BYTES: usize = 16 << 30;

#[derive(Default)]
pub struct Artifacts(Mutex<State>);

#[derive(Default)]
struct State {
    folder: Option<TempDir>,
    /// As the client gave them, such as `pyfiles/jobs.zip` or `archives/env.tar.gz#env`.
    names: Vec<String>,
    bytes: usize,
}

impl Artifacts {
    pub fn takes(name: &str) -> bool {
        file_name(name).is_some()
    }

    pub fn add(&self, name: &str, data: &[u8]) -> Result<()> {
        let refuse = |fault: &str| Error::invalid(format!("The artifact {name} {fault}."));
        let file = file_name(name).ok_or_else(|| refuse("has no plain file name"))?;
        let failed = |error: std::io::Error| {
            Error::plain(Class::Spark, format!("The artifact {name} cannot be stored: {error}."))
        };
        let mut state = self.0.lock();
        if state.bytes + data.len() > MOST_BYTES {
            return Err(refuse("would bring the session's files to over 16 GiB"));
        }
        let folder = match &mut state.folder {
            Some(folder) => folder,
            none => {
                let mut folder = tempfile::Builder::new();
                folder.prefix("sparkgres-files-").permissions(PermissionsExt::from_mode(0o700));
                none.insert(folder.tempdir().map_err(failed)?)
            }
        };
        // An archive is unpacked under its own name.
        let place =
            folder.path().join(if name.starts_with("archives/") { ".archives" } else { "" });
        std::fs::create_dir_all(&place).map_err(failed)?;
        let path = place.join(file);
        match std::fs::read(&path) {
            Ok(old) if old == data => {}
            // A process may have imported the old one.
            Ok(_) => return Err(refuse("was added before, with other contents")),
            Err(_) => {
                let mut new = NamedTempFile::new_in(folder.path()).map_err(failed)?;
                new.write_all(data).map_err(failed)?;
                new.persist(path).map_err(|error| failed(error.error))?;
                state.bytes += data.len();
            }
        }
        if !state.names.iter().any(|known| known == name) {
            state.names.push(name.to_owned());
        }
        Ok(())
    }

    pub(super) fn describe(&self) -> Json {
        let state = self.0.lock();
        let folder = state.folder.as_ref().map(|folder| folder.path().to_string_lossy());
        json!({ "folder": folder, "names": state.names })
    }
}

/// An archive's name may end with `#` and the folder to unpack it in.
fn file_name(name: &str) -> Option<&str> {
    let rest = KINDS.iter().find_map(|kind| name.strip_prefix(kind))?;
    let parts = rest.split_once('#').filter(|_| name.starts_with("archives/"));
    let (file, folder) = parts.unwrap_or((rest, rest));
    let is_plain = |part: &str| Path::new(part).file_name().is_some_and(|own| own == part);
    (is_plain(file) && is_plain(folder)).then_some(file)
}
