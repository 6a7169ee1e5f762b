//! From the paths that a user gives to the files that they stand for: globs, folders, hidden files
//! and the options that filter files.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::Context;
use super::store::{self, Status, Store, locate};
use crate::error::{Error, Result};
use crate::spark::record::Options;
use crate::spark::text::datetime::parse_timestamp;

const MAX_ALTERNATIVES: usize = 10_000;

#[derive(Clone, Debug, Hash)]
pub struct DataFile {
    pub path: PathBuf,
    pub length: u64,
    /// Microseconds since 1970.
    pub modified: i64,
    pub version: Option<String>,
    /// The folder below which folder names may be partitions. `None` if none is.
    pub base: Option<PathBuf>,
}

pub fn list(paths: &[String], options: &Options, context: &Context) -> Result<Vec<DataFile>> {
    let store = &context.store;
    let recursive = options.flag("recursiveFileLookup", false)?;
    let base = options.get("basePath").map(locate).transpose()?;
    let mut files = Vec::new();
    for text in paths {
        for (root, status) in expand(store, &locate(text)?)? {
            if let Some(base) = base.as_ref().filter(|base| !root.starts_with(base)) {
                let (base, root) = (base.display(), root.display());
                return Err(Error::invalid(format!("The basePath {base} does not hold {root}.")));
            }
            let base = base.clone().or_else(|| status.is_folder().then(|| root.clone()));
            let base = base.filter(|_| !recursive);
            for (path, status) in walk(root, status, context)? {
                if let Status::File { length, modified, version } = status {
                    files.push(DataFile { path, length, modified, version, base: base.clone() });
                }
            }
        }
    }
    filter(files, options, context)
}

/// What is at or below a path, is no folder and is not hidden.
fn walk(root: PathBuf, status: Status, context: &Context) -> Result<Vec<(PathBuf, Status)>> {
    let store = &context.store;
    if let Some((bucket, folder)) = store.bucket(&root)?.filter(|_| status.is_folder()) {
        let mut files = bucket.files(&folder)?;
        files.retain(|(path, _)| !path.ancestors().take_while(|p| *p != root).any(is_hidden));
        return Ok(files);
    }
    let (mut pending, mut files) = (vec![(root, status)], Vec::new());
    while let Some((path, status)) = pending.pop() {
        context.check_cancelled()?;
        if status.is_folder() {
            for entry in store.list(&path)?.into_iter().rev().filter(|p| !is_hidden(p)) {
                pending.extend(store.status(&entry)?.map(|status| (entry, status)));
            }
        } else if !is_hidden(&path) {
            files.push((path, status));
        }
    }
    Ok(files)
}

/// A bucket's listing also tells what each entry is, which saves a request for each.
fn entries(store: &Store, folder: &Path) -> Result<Vec<(PathBuf, Option<Status>)>> {
    Ok(match store.bucket(folder)? {
        Some((bucket, folder)) => bucket
            .entries(&folder)?
            .into_iter()
            .map(|(path, status)| (path, Some(status)))
            .collect(),
        None => store.list(folder)?.into_iter().map(|path| (path, None)).collect(),
    })
}

fn filter(mut files: Vec<DataFile>, options: &Options, context: &Context) -> Result<Vec<DataFile>> {
    if let Some(text) = options.get("pathGlobFilter") {
        let patterns: Vec<_> = alternatives(text)?.iter().map(|text| glob(text)).try_collect()?;
        files.retain(|file| patterns.iter().any(|pattern| pattern.matches(&name(&file.path))));
    }
    let zone = options.zone(&context.settings)?;
    let instant = |option| {
        let invalid = || options.invalid(option, "a time such as 2024-06-01T13:00:00");
        options.get(option).map(|text| parse_timestamp(text, zone).ok_or_else(invalid)).transpose()
    };
    let (after, before) = (instant("modifiedAfter")?, instant("modifiedBefore")?);
    files.retain(|file| {
        after.is_none_or(|time| file.modified > time) && before.is_none_or(|t| file.modified < t)
    });
    Ok(files)
}

pub fn name(path: &Path) -> Cow<'_, str> {
    path.file_name().unwrap_or_default().to_string_lossy()
}

fn is_hidden(path: &Path) -> bool {
    let name = name(path);
    name.starts_with('_') && !name.contains('=')
        || name.starts_with('.')
        || name.ends_with("._COPYING_")
}

/// What a path matches. A file whose own name looks like a glob matches itself.
fn expand(store: &Store, path: &Path) -> Result<Vec<(PathBuf, Status)>> {
    if let Some(status) = store.status(path)? {
        return Ok(vec![(path.to_owned(), status)]);
    }
    let mut found = Vec::new();
    for alternative in alternatives(&path.to_string_lossy())? {
        let alternative = locate(&alternative)?;
        let root = store::root(&alternative)?;
        let parts = alternative.iter().skip(root.iter().count());
        let mut matches = vec![(root, None)];
        for part in parts {
            let text = part.to_string_lossy();
            if !text.contains(['*', '?', '[', '\\']) {
                matches = matches.into_iter().map(|(path, _)| (path.join(part), None)).collect();
                continue;
            }
            let pattern = glob(&text)?;
            let listings = matches.iter().map(|(folder, _)| entries(store, folder));
            matches = listings.flatten_ok().try_collect()?;
            matches.retain(|(path, _)| pattern.matches(&name(path)) && !is_hidden(path));
        }
        for (path, known) in matches {
            let status = if known.is_some() { known } else { store.status(&path)? };
            found.extend(status.map(|status| (path, status)));
        }
    }
    if found.is_empty() {
        let hint = if path.is_absolute() { " Paths are those of the server." } else { "" };
        let path = store::qualified(path);
        let message = format!("Path does not exist: {path}.{hint}");
        return Err(Error::analysis("PATH_NOT_FOUND", message).with_parameter("path", path));
    }
    Ok(found.into_iter().unique_by(|(path, _)| path.clone()).collect())
}

/// Spells out each `{a,b}`.
fn alternatives(text: &str) -> Result<Vec<String>> {
    let (mut pending, mut done) = (vec![text.to_owned()], Vec::new());
    while let Some(next) = pending.pop() {
        let innermost = next.split_once('}').and_then(|(head, tail)| {
            head.rsplit_once('{').map(|(head, choices)| (head, choices, tail))
        });
        match innermost {
            Some((head, choices, tail)) => {
                pending.extend(choices.rsplit(',').map(|choice| format!("{head}{choice}{tail}")));
            }
            None => done.push(next),
        }
        if pending.len() + done.len() > MAX_ALTERNATIVES {
            let message = format!("The glob {text} has over {MAX_ALTERNATIVES} alternatives.");
            return Err(Error::invalid(message));
        }
    }
    Ok(done)
}

/// Hadoop's globs also have `[^a]` and backslash escapes, and their `**` is just `*`.
fn glob(text: &str) -> Result<glob::Pattern> {
    let (mut pattern, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => pattern += &glob::Pattern::escape(&String::from_iter(characters.next())),
            '^' if pattern.ends_with('[') => pattern.push('!'),
            '*' if pattern.ends_with('*') => {}
            _ => pattern.push(character),
        }
    }
    glob::Pattern::new(&pattern)
        .map_err(|error| Error::invalid(format!("The glob {text} is invalid: {}.", error.msg)))
}
