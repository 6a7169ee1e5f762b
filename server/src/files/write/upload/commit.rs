//! Puts the uploads of a write in place: completes them all, and only then deletes what they
//! replace. Until the first old file goes, a failure is undone.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path as Key;
use object_store::{MultipartId, ObjectStore, ObjectStoreExt, PutPayload};
use parking_lot::{Condvar, Mutex};

use super::{REQUESTS_AT_ONCE, Upload};
use crate::error::{Error, Result};
use crate::files::s3::Location;
use crate::files::write::{Replace, SUCCESS};

/// A file whose parts have all arrived.
pub struct Uploaded {
    pub place: Location,
    pub id: MultipartId,
    pub parts: Vec<PartId>,
}

impl Upload {
    /// `may_proceed` is asked when no other write of this server can change the answer.
    pub fn commit(
        &self,
        replace: Replace,
        may_proceed: impl FnOnce() -> Result<bool>,
    ) -> Result<()> {
        let files = self.uploaded()?;
        let _alone = claim(&self.target);
        if !may_proceed()? {
            return Ok(());
        }
        let old = self.replaced(&files, replace)?;
        // From here on the write goes to its end, even if it is cancelled.
        self.files.lock().clear();
        self.bucket.runtime.block_on(self.publish(files, old))
    }

    fn replaced(&self, files: &[Uploaded], replace: Replace) -> Result<Vec<Key>> {
        let Replace::Depth(depth) = replace else { return Ok(Vec::new()) };
        let length = self.target.key.parts().count() + depth;
        let folder = |key: &Key| key.parts().take(length).collect::<Key>();
        let folders: HashSet<_> = files.iter().map(|file| folder(&file.place.key)).collect();
        let keys = self.bucket.objects(&self.target)?.into_iter().map(|object| object.location);
        let mut old = keys.filter(|key| depth == 0 || folders.contains(&folder(key))).collect_vec();
        if matches!(self.bucket.status(&self.target)?, Some(status) if !status.is_folder()) {
            old.push(self.target.key.clone());
        }
        if !old.is_empty() {
            // A login that may write and not delete must fail before any new file shows.
            let absent = self.target.key.clone().join(format!(".{}", uuid::Uuid::new_v4()));
            self.bucket.wait(self.delete(vec![absent]))?;
        }
        Ok(old)
    }

    async fn publish(&self, files: Vec<Uploaded>, old: Vec<Key>) -> Result<()> {
        let client = &self.bucket.client;
        let complete = async |file: &Uploaded| {
            let outcome = client.complete_multipart(&file.place.key, &file.id, file.parts.clone());
            outcome
                .await
                .map_err(|error| self.bucket.failure("write", &file.place, &error))
                .map(drop)
        };
        let mark = async || {
            let outcome =
                client.put(&self.target.key.clone().join(SUCCESS), PutPayload::new()).await;
            outcome.map_err(|error| self.bucket.failure("mark", &self.target, &error)).map(drop)
        };
        // No request is dropped on its way, or it might take effect after it has been undone.
        let is_sound = |_: &&Uploaded| std::future::ready(self.check().is_ok());
        let completions = stream::iter(&files).take_while(is_sound);
        let complete = async |file| {
            if let Err(error) = complete(file).await {
                self.failure.lock().get_or_insert(error);
            }
        };
        completions.for_each_concurrent(REQUESTS_AT_ONCE, complete).await;
        let outcome = match self.check() {
            Ok(()) if old.is_empty() => mark().await,
            outcome => outcome,
        };
        if let Err(error) = outcome {
            self.abort(files.iter().map(|file| (file.place.key.clone(), file.id.clone()))).await;
            return Err(match self.delete(files.into_iter().map(|f| f.place.key).collect()).await {
                Ok(()) => error,
                Err(_) => error.map_message(|message| {
                    format!("{message} The old files are whole, but some new ones may lie beside them.")
                }),
            });
        }
        if old.is_empty() {
            return Ok(());
        }
        let note =
            |text: &'static str| move |e: Error| e.map_message(|own| format!("{own} {text}"));
        self.delete(old)
            .await
            .map_err(note("The new files are whole, but old ones lie beside them."))?;
        mark().await.map_err(note("The new files are whole, and the old ones are gone."))
    }

    async fn delete(&self, keys: Vec<Key>) -> Result<()> {
        let deletions = self.bucket.client.delete_stream(stream::iter(keys).map(Ok).boxed());
        let outcome = deletions.try_for_each(|_| std::future::ready(Ok(()))).await;
        outcome.map_err(|error| self.bucket.failure("delete files in", &self.target, &error))
    }

    /// Gives up at the first failure: the parts are hidden, and a store that is down stays so.
    pub(super) async fn abort(&self, uploads: impl Iterator<Item = (Key, MultipartId)>) {
        let abort = async |(key, id): (Key, MultipartId)| match self
            .bucket
            .client
            .abort_multipart(&key, &id)
            .await
        {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            outcome => outcome,
        };
        let aborts = stream::iter(uploads).map(Ok).try_for_each_concurrent(REQUESTS_AT_ONCE, abort);
        if let Err(error) = aborts.await {
            tracing::warn!("{}", self.bucket.failure("abort the uploads to", &self.target, &error));
        }
    }
}

/// Waits until no other commit is at work in, above or below the target, and keeps others out.
fn claim(target: &Location) -> impl Drop {
    static CLAIMED: Mutex<Vec<Location>> = Mutex::new(Vec::new());
    static RELEASED: Condvar = Condvar::new();
    let overlaps = |other: &Location| other.holds(target) || target.holds(other);
    let mut claimed = CLAIMED.lock();
    RELEASED.wait_while(&mut claimed, |claimed| claimed.iter().any(overlaps));
    claimed.push(target.clone());
    scopeguard::guard((), move |()| {
        CLAIMED.lock().retain(|other| !overlaps(other));
        RELEASED.notify_all();
    })
}
