//! One version of an object, read by ranges. No response stays open while a slow client waits.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use bytes::{Buf, Bytes};
use object_store::{GetOptions, ObjectStore};

use super::{Bucket, Location};
use crate::error::{Class, Error, Result};

/// A reader's requests double in size from the first to the largest.
const FIRST_REQUEST: u64 = 256 << 10;
const LARGEST_REQUEST: u64 = 8 << 20;

pub struct Object {
    pub bucket: Bucket,
    pub location: Location,
    pub length: u64,
    /// The ETag that was listed. Without it, ranges could come from different contents.
    pub version: Option<String>,
}

impl Object {
    /// Every error has a condition, so that `ignoreCorruptFiles` takes none for damage.
    pub fn fetch(&self, range: Range<u64>) -> Result<Bytes> {
        let wanted = range.end.saturating_sub(range.start);
        if wanted == 0 {
            return Ok(Bytes::new());
        }
        let failure = |condition, message: &str| Error::new(Class::Spark, condition, message);
        let changed = || failure("FAILED_READ_FILE.NO_HINT", "It was replaced during the query.");
        let options = GetOptions::new().with_range(Some(range)).with_if_match(self.version.clone());
        let get =
            async { self.bucket.client.get_opts(&self.location.key, options).await?.bytes().await };
        match self.bucket.wait(async { Ok(get.await) })? {
            Ok(bytes) if bytes.len() as u64 == wanted => Ok(bytes),
            Ok(_) | Err(object_store::Error::Precondition { .. }) => Err(changed()),
            Err(object_store::Error::NotFound { .. }) => {
                Err(failure("FAILED_READ_FILE.FILE_NOT_EXIST", "It no longer exists."))
            }
            Err(error) => {
                let error = self.bucket.failure("read", &self.location, &error);
                Err(failure("FAILED_READ_FILE.NO_HINT", error.message()))
            }
        }
    }
}

pub struct ObjectReader {
    object: Box<Object>,
    unread: Bytes,
    /// Where the bytes after `unread` are.
    next: u64,
    request: u64,
}

impl ObjectReader {
    pub fn new(object: Box<Object>) -> Self {
        Self { object, unread: Bytes::new(), next: 0, request: FIRST_REQUEST }
    }
}

impl Read for ObjectReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() && self.next < self.object.length {
            let end = self.next.saturating_add(self.request).min(self.object.length);
            self.unread = self.object.fetch(self.next..end).map_err(io::Error::other)?;
            (self.next, self.request) = (end, (2 * self.request).min(LARGEST_REQUEST));
        }
        (&mut self.unread).reader().read(buffer)
    }
}

impl Seek for ObjectReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = self.next - self.unread.len() as u64;
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(offset) => position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.object.length.checked_add_signed(offset),
        };
        let target = target.ok_or(io::ErrorKind::InvalidInput)?;
        match (position..self.next).contains(&target) {
            true => self.unread.advance((target - position) as usize),
            false => (self.unread, self.next) = (Bytes::new(), target),
        }
        Ok(target)
    }
}
