//! Every access to the file system, and the way to every bucket. Each path passes the operator's
//! rules first, with `..` and symbolic links resolved.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::listing::DataFile;
use super::s3::{Bucket, Buckets, Location, Object};
use crate::access::Access;
use crate::error::{Class, Error, Result};

#[derive(Clone)]
pub struct Store {
    access: Arc<Access>,
    buckets: Arc<Buckets>,
}

#[derive(Clone)]
pub enum Status {
    Folder,
    File {
        length: u64,
        /// Microseconds since 1970.
        modified: i64,
        /// An object's ETag.
        version: Option<String>,
    },
    /// A device, a pipe or a socket.
    Special,
}

impl Status {
    pub fn is_folder(&self) -> bool {
        matches!(self, Self::Folder)
    }
}

impl From<Metadata> for Status {
    fn from(status: Metadata) -> Self {
        if !status.is_file() {
            return if status.is_dir() { Self::Folder } else { Self::Special };
        }
        let since = status.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let modified = since.map_or(0, |since| since.as_micros() as i64);
        Self::File { length: status.len(), modified, version: None }
    }
}

pub enum Opened {
    File(File),
    Object(Box<Object>),
}

/// The absolute path that a client's path or `file:` URL names, or its `s3://` path in plain form.
pub fn locate(text: &str) -> Result<PathBuf> {
    if let Some(location) = Location::of(Path::new(text))? {
        return Ok(location.path());
    }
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
                "{scheme}:// paths; it reads and writes s3:// and the server's own file system"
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
    let scheme = if path.is_absolute() { "file://" } else { "" };
    format!("{scheme}{}", percent_encode(path.as_os_str().as_encoded_bytes(), RESERVED))
}

/// A path as Spark's errors show it.
pub fn qualified(path: &Path) -> String {
    format!("{}{}", if path.is_absolute() { "file:" } else { "" }, path.display())
}

/// The top of the file system or of the bucket that a path is in.
pub fn root(path: &Path) -> Result<PathBuf> {
    Ok(Location::of(path)?.map_or("/".into(), |location| location.at(Default::default()).path()))
}

fn failure(action: &str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::plain(Class::Spark, format!("Cannot {action} {}: {error}.", path.display()))
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

impl Store {
    pub fn new(access: Arc<Access>, buckets: Buckets) -> Self {
        Self { access, buckets: Arc::new(buckets) }
    }

    /// `None` for a path of the file system.
    pub fn bucket(&self, path: &Path) -> Result<Option<(Bucket, Location)>> {
        let open = |location| Ok((self.buckets.open(&location, &self.access)?, location));
        Location::of(path)?.map(open).transpose()
    }

    /// Where a path really leads, if it is allowed. Its last parts need not exist.
    pub fn resolve(&self, path: &Path) -> Result<PathBuf> {
        if self.bucket(path)?.is_some() {
            return Ok(path.to_owned());
        }
        let real = path.ancestors().find_map(|ancestor| {
            let mut real = ancestor.canonicalize().ok()?;
            real.extend(path.strip_prefix(ancestor).ok()?);
            Some(real)
        });
        let real = real.unwrap_or_else(|| path.to_owned());
        self.access.path(&real)?;
        Ok(real)
    }

    pub fn status(&self, path: &Path) -> Result<Option<Status>> {
        if let Some((bucket, location)) = self.bucket(path)? {
            return bucket.status(&location);
        }
        match fs::metadata(self.resolve(path)?) {
            Err(error) if is_absent(&error) => Ok(None),
            outcome => outcome.map(|status| Some(status.into())).map_err(failure("inspect", path)),
        }
    }

    /// The entries of a folder on disk, by name. What is not a folder has none.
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

    pub fn open(&self, file: &DataFile) -> Result<Opened> {
        let Some((bucket, location)) = self.bucket(&file.path)? else {
            return self.open_on_disk(&file.path).map(Opened::File);
        };
        let (length, version) = (file.length, file.version.clone());
        Ok(Opened::Object(Box::new(Object { bucket, location, length, version })))
    }

    fn open_on_disk(&self, path: &Path) -> Result<File> {
        File::open(self.resolve(path)?).map_err(|error| {
            let condition = match is_absent(&error) {
                true => "FAILED_READ_FILE.FILE_NOT_EXIST",
                false => "FAILED_READ_FILE.NO_HINT",
            };
            Error::new(Class::Spark, condition, format!("Cannot open it: {error}."))
        })
    }

    pub fn is_folder(&self, path: &Path) -> Result<bool> {
        Ok(self.status(path)?.is_some_and(|status| status.is_folder()))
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
        self.open_on_disk(folder).ok().filter(|file| file.try_lock().is_ok())
    }

    fn entry(&self, path: &Path) -> Result<PathBuf> {
        match path.parent().zip(path.file_name()) {
            Some((parent, name)) => Ok(self.resolve(parent)?.join(name)),
            None => self.resolve(path),
        }
    }
}
