//! A write to a bucket, which has no renames.
//!
//! Each file is a multipart upload to its final key, and no reader sees one until the `commit`
//! completes it. A part waits in a temporary file until it is full, so any number of files may grow
//! at once.

mod commit;

use std::collections::HashMap;
use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use itertools::Itertools;
use object_store::MultipartId;
use object_store::multipart::{MultipartStore, PartId};
use parking_lot::Mutex;
use tempfile::{NamedTempFile, TempPath};
use tokio::sync::{OnceCell, Semaphore};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use self::commit::Uploaded;
use super::{Output, Replace, stopped};
use crate::error::{Class, Error, Result};
use crate::files::s3::{Bucket, Location};

/// S3 takes 10,000 parts of at least 5 MiB. Doubling them now and then makes room for a terabyte.
const PART_BYTES: usize = 8 << 20;
const PARTS_OF_A_SIZE: usize = 1500;
const REQUESTS_AT_ONCE: usize = 8;

pub struct Upload {
    bucket: Bucket,
    target: Location,
    files: Mutex<HashMap<PathBuf, Arc<Mutex<File>>>>,
    requests: Arc<Semaphore>,
    /// Stops the parts that are on their way, once one has failed or the write is undone.
    stop: CancellationToken,
    failure: Arc<Mutex<Option<Error>>>,
}

struct File {
    place: Location,
    /// Asked for with the first part.
    id: Arc<OnceCell<MultipartId>>,
    parts: Vec<JoinHandle<Option<PartId>>>,
    spool: Option<TempPath>,
    spooled: usize,
}

impl Output for Upload {
    fn create_folder(&self, _: &Path) -> Result<()> {
        Ok(())
    }

    fn append(&self, path: &Path, mut bytes: &[u8], last: bool) -> Result<()> {
        self.check()?;
        let file = self.file(path)?;
        let mut file = file.lock();
        loop {
            let room = (PART_BYTES << (file.parts.len() / PARTS_OF_A_SIZE).min(8)) - file.spooled;
            let Some((head, rest)) = bytes.split_at_checked(room) else { break };
            self.send(&mut file, head)?;
            bytes = rest;
        }
        match last {
            true if file.parts.is_empty() || file.spooled + bytes.len() > 0 => {
                self.send(&mut file, bytes)
            }
            true => Ok(()),
            false => file.spool(bytes).map_err(spool_failure),
        }
    }
}

impl File {
    fn spool(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let path = match &self.spool {
            Some(path) => path,
            None => self.spool.insert(NamedTempFile::new()?.into_temp_path()),
        };
        self.spooled += bytes.len();
        std::fs::File::options().append(true).open(path)?.write_all(bytes)
    }
}

fn spool_failure(error: std::io::Error) -> Error {
    Error::plain(Class::Spark, format!("Cannot keep a part of a file in --spill-dir: {error}."))
}

impl Upload {
    pub fn new(bucket: Bucket, target: Location, replace: Replace) -> Result<Self> {
        if target.is_root() && replace == Replace::Depth(0) {
            let message = format!("Cannot overwrite all of {target}. Write to a folder in it.");
            return Err(Error::invalid(message));
        }
        let (files, stop, failure) = Default::default();
        let requests = Arc::new(Semaphore::new(REQUESTS_AT_ONCE));
        Ok(Self { bucket, target, files, requests, stop, failure })
    }

    fn check(&self) -> Result<()> {
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    fn file(&self, path: &Path) -> Result<Arc<Mutex<File>>> {
        let mut files = self.files.lock();
        if let Some(file) = files.get(path) {
            return Ok(file.clone());
        }
        let place = Location::of(path)?.ok_or_else(|| Error::internal("A file has no bucket."))?;
        let file = File { place, id: Arc::default(), parts: Vec::new(), spool: None, spooled: 0 };
        Ok(files.entry(path.into()).or_insert(Arc::new(file.into())).clone())
    }

    /// Starts to send what is spooled and these bytes as one part, once there is room for it.
    fn send(&self, file: &mut File, bytes: &[u8]) -> Result<()> {
        let permit = self.bucket.wait(async { Ok(self.requests.clone().acquire_owned().await) })?;
        let spooled = file.spool.take().map(std::fs::read).transpose().map_err(spool_failure)?;
        let mut part = spooled.unwrap_or_default();
        part.extend_from_slice(bytes);
        file.spooled = 0;
        let (bucket, place, id) = (self.bucket.clone(), file.place.clone(), file.id.clone());
        let (number, stop, failure) = (file.parts.len(), self.stop.clone(), self.failure.clone());
        file.parts.push(self.bucket.runtime.spawn(async move {
            let _permit = permit;
            if stop.is_cancelled() {
                return None;
            }
            // An upload can be aborted only by its id, so that request is not dropped.
            let outcome =
                match id.get_or_try_init(|| bucket.client.create_multipart(&place.key)).await {
                    Ok(id) => {
                        let put = bucket.client.put_part(&place.key, id, number, part.into());
                        stop.run_until_cancelled(put).await?
                    }
                    Err(error) => Err(error),
                };
            let fail = |error| {
                failure.lock().get_or_insert(bucket.failure("write", &place, &error));
                stop.cancel();
            };
            outcome.map_err(fail).ok()
        }));
        Ok(())
    }

    /// Waits for every part.
    fn uploaded(&self) -> Result<Vec<Uploaded>> {
        let files = self.files.lock().values().cloned().collect_vec();
        let uploaded = |file: Arc<Mutex<File>>| {
            let mut file = file.lock();
            let parts = futures::future::try_join_all(std::mem::take(&mut file.parts));
            let parts = self.bucket.wait(async { parts.await.map_err(stopped) })?;
            self.check()?;
            let whole = file.id.get().cloned().zip(parts.into_iter().collect::<Option<Vec<_>>>());
            let (id, parts) = whole.ok_or_else(|| Error::internal("A part of a file is lost."))?;
            Ok(Uploaded { place: file.place.clone(), id, parts })
        };
        files.into_iter().map(uploaded).collect()
    }

    /// Aborts the uploads that no commit has taken over.
    pub fn undo(&self) {
        self.stop.cancel();
        let files = std::mem::take(&mut *self.files.lock());
        let uploads = files.values().filter_map(|file| {
            let file = file.lock();
            Some((file.place.key.clone(), file.id.get()?.clone()))
        });
        self.bucket.runtime.block_on(async {
            drop(self.requests.acquire_many(REQUESTS_AT_ONCE as u32).await);
            self.abort(uploads).await
        });
    }
}
