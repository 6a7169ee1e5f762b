//! Every access to the file system. Each path passes the [`Guard`] first, with `..` and symbolic
//! links resolved.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::error::{Class, Error, Result};

/// Refuses a path that the client may not reach.
pub type Guard = Arc<dyn Fn(&Path) -> Result<()> + Send + Sync>;

#[derive(Clone)]
pub struct Store(Guard);

/// The absolute path that a client's path or `file:` URL names.
pub fn locate(text: &str) -> Result<PathBuf> {
    let is_scheme = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
    let local = match text.split_once(":/").filter(|(scheme, _)| is_scheme(scheme)) {
        None => text,
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("file") => match rest.strip_prefix('/')
        {
            None => &text[scheme.len() + 1..],
            Some(rest) => Some(rest.strip_prefix("localhost").unwrap_or(rest))
                .filter(|path| path.starts_with('/'))
                .ok_or_else(|| {
                    Error::invalid(format!("{text} names a host. Write file:///path."))
                })?,
        },
        Some((scheme, _)) => {
            return Err(Error::unsupported(format_args!(
                "{scheme}:// paths; it reads and writes the server's own file system"
            )));
        }
    };
    let absolute = std::path::absolute(local)
        .map_err(|error| Error::invalid(format!("The path {text:?} is invalid: {error}.")))?;
    let mut path = PathBuf::new();
    for part in absolute.components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            _ => path.push(part),
        }
    }
    Ok(path)
}

pub fn url(path: &Path) -> String {
    const RESERVED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#').add(b'?');
    format!("file://{}", percent_encode(path.as_os_str().as_encoded_bytes(), RESERVED))
}

fn failure(action: &str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::plain(Class::Spark, format!("Cannot {action} {}: {error}.", path.display()))
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

impl Store {
    pub fn new(guard: Guard) -> Self {
        Self(guard)
    }

    /// Where a path really leads, if the guard allows it. Its last parts need not exist.
    pub fn resolve(&self, path: &Path) -> Result<PathBuf> {
        let real = path.ancestors().find_map(|ancestor| {
            let mut real = ancestor.canonicalize().ok()?;
            real.extend(path.strip_prefix(ancestor).ok()?);
            Some(real)
        });
        let real = real.unwrap_or_else(|| path.to_owned());
        (self.0)(&real)?;
        Ok(real)
    }

    pub fn status(&self, path: &Path) -> Result<Option<Metadata>> {
        match fs::metadata(self.resolve(path)?) {
            Err(error) if is_absent(&error) => Ok(None),
            outcome => outcome.map(Some).map_err(failure("inspect", path)),
        }
    }

    /// The entries of a folder, by name. What is not a folder has none.
    pub fn list(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        let entries = match fs::read_dir(self.resolve(folder)?) {
            Err(error) if is_absent(&error) => return Ok(Vec::new()),
            outcome => outcome.map_err(failure("list", folder))?,
        };
        let paths = entries.map(|entry| Ok(folder.join(entry?.file_name())));
        let mut paths: Vec<_> =
            paths.collect::<io::Result<_>>().map_err(failure("list", folder))?;
        paths.sort();
        Ok(paths)
    }

    pub fn open(&self, path: &Path) -> Result<File> {
        File::open(self.resolve(path)?).map_err(|error| {
            let condition = match is_absent(&error) {
                true => "FAILED_READ_FILE.FILE_NOT_EXIST",
                false => "FAILED_READ_FILE.NO_HINT",
            };
            Error::new(Class::Spark, condition, format!("Cannot open it: {error}."))
        })
    }

    pub fn is_folder(&self, path: &Path) -> Result<bool> {
        Ok(self.status(path)?.is_some_and(|status| status.is_dir()))
    }

    pub fn create_folders(&self, path: &Path) -> Result<()> {
        fs::create_dir_all(self.resolve(path)?).map_err(failure("create the folder", path))
    }

    /// Adds to the end of a file, which it creates if need be.
    pub fn append(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let file = File::options().create(true).append(true).open(self.resolve(path)?);
        file.and_then(|mut file| file.write_all(bytes)).map_err(failure("write", path))
    }

    /// Moves a link itself, not what it leads to.
    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(self.entry(from)?, self.entry(to)?).map_err(failure("move", from))
    }

    /// Removes a folder with all in it. No link is followed.
    pub fn remove(&self, folder: &Path) -> Result<()> {
        fs::remove_dir_all(self.entry(folder)?).map_err(failure("remove", folder))
    }

    /// Claims a folder until the result is dropped or the process ends, unless another has.
    pub fn lock(&self, folder: &Path) -> Option<File> {
        self.open(folder).ok().filter(|file| file.try_lock().is_ok())
    }

    fn entry(&self, path: &Path) -> Result<PathBuf> {
        match path.parent().zip(path.file_name()) {
            Some((parent, name)) => Ok(self.resolve(parent)?.join(name)),
            None => self.resolve(path),
        }
    }
}
