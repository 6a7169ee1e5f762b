//! A bucket's keys seen as files and folders, and its errors.

use std::path::PathBuf;
use std::sync::Arc;

use futures::TryStreamExt;
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::Location;
use super::login::Login;
use crate::error::{Class, Error, Result};
use crate::files::store::Status;

#[derive(Clone)]
pub struct Bucket {
    pub client: AmazonS3,
    pub runtime: Handle,
    pub(super) login: Arc<Login>,
    pub(super) cancel: CancellationToken,
}

impl Bucket {
    /// Blocks until the work ends or the request is cancelled.
    pub fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.block_on(self.cancel.run_until_cancelled(work)).unwrap_or_else(|| {
            Err(Error::new(Class::Spark, "OPERATION_CANCELED", "Operation was canceled."))
        })
    }

    pub fn failure(&self, action: &str, place: &Location, error: &object_store::Error) -> Error {
        let cause = self.login.hide(&cause(error));
        Error::plain(Class::Spark, format!("Cannot {action} {place}: {cause}."))
    }

    /// A folder exists while some key lies in it.
    pub fn status(&self, place: &Location) -> Result<Option<Status>> {
        let first = async |prefix: Option<String>| {
            let options = PaginatedListOptions { max_keys: Some(1), ..Default::default() };
            let page = self.client.list_paginated(prefix.as_deref(), options).await;
            page.map_err(|error| self.failure("list", place, &error))
        };
        self.wait(async {
            if place.is_root() {
                return first(None).await.map(|_| Some(Status::Folder));
            }
            // A policy may open `folder/*` and not `folder`, so a refusal decides nothing yet.
            let is_refused = match self.client.head(&place.key).await {
                Ok(object) => return Ok(Some(file(object))),
                Err(object_store::Error::NotFound { .. }) => false,
                Err(object_store::Error::PermissionDenied { .. }) => true,
                Err(error) => return Err(self.failure("inspect", place, &error)),
            };
            let page = first(Some(format!("{}/", place.key))).await?;
            if !page.result.objects.is_empty() || page.page_token.is_some() {
                return Ok(Some(Status::Folder));
            } else if !is_refused {
                return Ok(None);
            }
            // A file that may not be read must not pass for one that is absent.
            let page = first(Some(place.key.to_string())).await.ok();
            let mut objects = page.into_iter().flat_map(|page| page.result.objects);
            Ok(objects.find(|object| object.location == place.key).map(file))
        })
    }

    /// The files and folders in a folder, by name.
    pub fn entries(&self, folder: &Location) -> Result<Vec<(PathBuf, Status)>> {
        let listing = self.wait(async {
            let listing = self.client.list_with_delimiter(Some(&folder.key)).await;
            listing.map_err(|error| self.failure("list", folder, &error))
        })?;
        let folders = listing.common_prefixes.into_iter();
        let folders = folders.map(|key| (folder.at(key).path(), Status::Folder));
        let mut entries = files(folder, listing.objects);
        entries.extend(folders);
        entries.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(entries)
    }

    /// The files at any depth below a folder, by name.
    pub fn files(&self, folder: &Location) -> Result<Vec<(PathBuf, Status)>> {
        let mut files = files(folder, self.objects(folder)?);
        files.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(files)
    }

    pub fn objects(&self, folder: &Location) -> Result<Vec<ObjectMeta>> {
        let listing = self.client.list(Some(&folder.key));
        self.wait(listing.map_err(|error| self.failure("list", folder, &error)).try_collect())
    }
}

fn file(object: ObjectMeta) -> Status {
    let modified = object.last_modified.timestamp_micros();
    Status::File { length: object.size, modified, version: object.e_tag }
}

/// Hadoop and S3's console mark a folder with an empty object named `folder/`. object_store drops
/// that slash, so an empty object counts as a file only if its name looks like one.
fn files(folder: &Location, objects: Vec<ObjectMeta>) -> Vec<(PathBuf, Status)> {
    let is_file = |object: &ObjectMeta| {
        let name = object.location.filename().unwrap_or_default();
        object.location != folder.key
            && (object.size > 0 || name.contains('.') && !name.contains('='))
    };
    let entry = |object: ObjectMeta| (folder.at(object.location.clone()).path(), file(object));
    objects.into_iter().filter(is_file).map(entry).collect()
}

/// Of the store's answer only the code and the message, since the rest repeats the request.
fn cause(error: &object_store::Error) -> String {
    let chain = std::iter::successors(Some(error as &dyn std::error::Error), |e| e.source());
    let text = chain.last().map(ToString::to_string).unwrap_or_default();
    let element = |name: &str| {
        let (_, rest) = text.split_once(&format!("<{name}>"))?;
        Some(rest.split_once('<')?.0.trim_end_matches('.'))
    };
    match (element("Code"), element("Message")) {
        (Some(code), Some(message)) => format!("{message} ({code})"),
        (Some(code), None) => code.into(),
        _ => text.split(['<', '\n']).next().unwrap_or_default().trim_end_matches([':', ' ']).into(),
    }
}
