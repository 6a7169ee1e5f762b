//! The hidden folder in which a write grows, and the renames that put it in place.
//!
//! It lies in the target, or if that is not a folder yet in the nearest folder above, so that it
//! is on the target's file system. `new` holds the new files. `old` holds what they replace, under
//! the same names, and exists only during a commit.

use std::fs::File;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::{Output, Replace, SUCCESS};
use crate::error::Result;
use crate::files::listing::name;
use crate::files::store::Store;

const PREFIX: &str = ".sparkgres-write-";

pub struct Staging {
    store: Store,
    target: PathBuf,
    folder: PathBuf,
    /// The renames that a failed commit must undo.
    moved: Vec<(PathBuf, PathBuf)>,
    /// Tells other writes that the folder is in use.
    _lock: Option<File>,
}

impl Output for Store {
    fn create_folder(&self, path: &Path) -> Result<()> {
        self.create_folders(path)
    }

    fn append(&self, path: &Path, bytes: &[u8], _: bool) -> Result<()> {
        Store::append(self, path, bytes)
    }
}

impl Staging {
    pub fn new(store: &Store, target: &Path) -> Result<Self> {
        let mut home = target;
        while !store.is_folder(home)?
            && let Some(parent) = home.parent()
        {
            home = parent;
        }
        let _alone = COMMITS.lock();
        sweep(store, home)?;
        let folder = home.join(format!("{PREFIX}{}", uuid::Uuid::new_v4()));
        store.create_folders(&folder.join("new"))?;
        let (_lock, target) = (store.lock(&folder), target.to_owned());
        Ok(Self { store: store.clone(), target, folder, moved: Vec::new(), _lock })
    }

    pub fn files(&self) -> PathBuf {
        self.folder.join("new")
    }

    /// `may_proceed` is asked when no other write of this server can change the answer.
    pub fn commit(
        mut self,
        replace: Replace,
        may_proceed: impl FnOnce() -> Result<bool>,
    ) -> Result<()> {
        let (files, target) = (self.files(), self.target.clone());
        self.store.append(&files.join(SUCCESS), &[])?;
        let _alone = COMMITS.lock();
        if !may_proceed()? {
            return Ok(());
        }
        if let Some(parent) = target.parent().filter(|_| !self.folder.starts_with(&target)) {
            self.store.create_folders(parent)?;
        }
        self.merge(&files, &target, &self.folder.join("old"), replace)?;
        self.moved.clear();
        Ok(())
    }

    fn merge(&mut self, new: &Path, place: &Path, old: &Path, replace: Replace) -> Result<()> {
        if !(self.store.is_folder(new)? && self.store.is_folder(place)?) {
            if self.store.status(place)?.is_some() {
                self.rename(place, old)?;
            }
            return self.rename(new, place);
        }
        if replace == Replace::Depth(0) {
            for entry in self.store.list(place)?.iter().filter(|entry| !is_staging(entry)) {
                self.rename(entry, &old.join(entry.file_name().unwrap_or_default()))?;
            }
        }
        let below = match replace {
            Replace::Depth(depth @ 1..) => Replace::Depth(depth - 1),
            _ => Replace::Nothing,
        };
        let mut entries = self.store.list(new)?;
        entries.sort_by_key(|entry| entry.ends_with(SUCCESS));
        entries.iter().try_for_each(|entry| {
            let name = entry.file_name().unwrap_or_default();
            self.merge(entry, &place.join(name), &old.join(name), below)
        })
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        if let Some(parent) = to.parent().filter(|_| to.starts_with(&self.folder)) {
            self.store.create_folders(parent)?;
        }
        self.store.rename(from, to)?;
        self.moved.push((from.to_owned(), to.to_owned()));
        Ok(())
    }
}

static COMMITS: Mutex<()> = Mutex::new(());

impl Drop for Staging {
    /// If an old file cannot go back, the folder stays, since it has the only copy.
    fn drop(&mut self) {
        let undone = self.moved.iter().rev().try_for_each(|(from, to)| self.store.rename(to, from));
        if let Err(error) = undone.and_then(|()| self.store.remove(&self.folder)) {
            tracing::warn!("Left {} behind: {error}", self.folder.display());
        }
    }
}

fn is_staging(path: &Path) -> bool {
    name(path).starts_with(PREFIX)
}

/// Removes what the writes of a killed server left, unless that holds old files.
fn sweep(store: &Store, home: &Path) -> Result<()> {
    for folder in store.list(home)?.iter().filter(|entry| is_staging(entry)) {
        if let Some(_lock) = store.lock(folder)
            && store.status(&folder.join("old"))?.is_none()
            && let Err(error) = store.remove(folder)
        {
            tracing::warn!("{error}");
        }
    }
    Ok(())
}
