//! A Parquet file's bytes, from a disk or from a bucket.
//!
//! The decoder asks for one page at a time, which would be a request each. So it is told which
//! column chunks it will read, and they are fetched in blocks that stay until they have been read.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::reader::{ChunkReader, Length};
use parking_lot::Mutex;

use super::width::{PAGE_HEAD_BYTES, check_page};
use crate::error::{Error, Result};
use crate::files::s3::Object;
use crate::files::store::Opened;

/// The first request. It holds most footers, and the whole of a small file.
const TAIL_BYTES: u64 = 256 << 10;
const BLOCK_BYTES: u64 = 4 << 20;
/// Fetching this much that nobody wants costs less than another request.
const GAP_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub enum Source {
    File(Arc<File>),
    Object(Arc<Mutex<Blocks>>),
}

pub struct Blocks {
    object: Box<Object>,
    /// By their starts. They do not overlap.
    held: BTreeMap<u64, Bytes>,
    /// What is still to be read of each column chunk: its start, by its end.
    unread: BTreeMap<u64, u64>,
    /// The decoder keeps only an error's text, and would have a failed request pass for damage.
    failure: Option<Error>,
}

impl Source {
    pub fn new(opened: Opened) -> Result<Self> {
        Ok(match opened {
            Opened::File(file) => Self::File(Arc::new(file)),
            Opened::Object(object) => {
                let start = object.length.saturating_sub(TAIL_BYTES);
                let held = [(start, object.fetch(start..object.length)?)].into();
                let blocks = Blocks { object, held, unread: BTreeMap::new(), failure: None };
                Self::Object(Arc::new(blocks.into()))
            }
        })
    }

    pub fn expect<'a>(&self, chunks: impl Iterator<Item = &'a ColumnChunkMetaData>) {
        let range = |chunk: &ColumnChunkMetaData| {
            let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
            let start = u64::try_from(start).ok()?;
            Some((start.checked_add(chunk.compressed_size().try_into().ok()?)?, start))
        };
        if let Self::Object(blocks) = self {
            blocks.lock().unread.extend(chunks.filter_map(range));
        }
    }

    /// The failed request behind an error of the decoder, if there is one.
    pub fn cause(&self, error: Error) -> Error {
        let Self::Object(blocks) = self else { return error };
        blocks.lock().failure.clone().unwrap_or(error)
    }
}

impl Blocks {
    /// Some of the bytes in a range, from its start.
    fn front(&mut self, range: Range<u64>) -> io::Result<Bytes> {
        let Range { start, end } = range;
        if start >= end.min(self.object.length) {
            return Ok(Bytes::new());
        }
        let before = self.held.range(..=start).next_back();
        let block = match before.filter(|(at, block)| start < **at + block.len() as u64) {
            Some((at, block)) => block.slice((start - at) as usize..),
            None => {
                let block = self.object.fetch(start..self.block_end(start, end));
                let block = block.inspect_err(|error| self.failure = Some(error.clone()));
                self.held.entry(start).or_insert(block.map_err(io::Error::other)?).clone()
            }
        };
        Ok(block.slice(..block.len().min((end - start) as usize)))
    }

    fn block_end(&self, start: u64, least: u64) -> u64 {
        let (mut end, most) = (least, least.max(start + BLOCK_BYTES));
        for (&chunk_end, &chunk_start) in self.unread.range(start + 1..) {
            if end >= most || chunk_start > end + GAP_BYTES {
                break;
            }
            end = end.max(chunk_end);
        }
        let next = self.held.range(start..).next().map_or(self.object.length, |(at, _)| *at);
        end.min(most).min(next)
    }

    /// Notes that a page has been read, and drops the blocks that no chunk needs any more.
    fn pass(&mut self, end: u64) {
        match self.unread.range_mut(end..).next() {
            Some((&chunk_end, _)) if chunk_end == end => drop(self.unread.remove(&end)),
            Some((_, start)) if *start < end => *start = end,
            _ => return,
        }
        self.held.retain(|at, block| {
            let next = self.unread.range(at + 1..).next();
            next.is_some_and(|(_, start)| *start < at + block.len() as u64)
        });
    }
}

impl Length for Source {
    fn len(&self) -> u64 {
        match self {
            Self::File(file) => Length::len(&**file),
            Self::Object(blocks) => blocks.lock().object.length,
        }
    }
}

impl ChunkReader for Source {
    type T = Box<dyn Read>;

    fn get_read(&self, start: u64) -> ParquetResult<Self::T> {
        let mut rest: Self::T = match self {
            Self::File(file) => Box::new(file.get_read(start)?),
            Self::Object(blocks) => Box::new(Cursor { blocks: blocks.clone(), position: start }),
        };
        // The decoder reads so to get a page's header, and then takes the memory that it states.
        let mut head = Vec::with_capacity(PAGE_HEAD_BYTES);
        rest.by_ref().take(PAGE_HEAD_BYTES as u64).read_to_end(&mut head)?;
        check_page(&head).map_err(|error| ParquetError::External(error.into()))?;
        Ok(Box::new(io::Cursor::new(head).chain(rest)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> ParquetResult<Bytes> {
        let mut blocks = match self {
            Self::File(file) => return file.get_bytes(start, length),
            Self::Object(blocks) => blocks.lock(),
        };
        let end = start.checked_add(length as u64).filter(|end| *end <= blocks.object.length);
        let end = end.ok_or_else(|| ParquetError::EOF("A page lies beyond the file".into()))?;
        // A copy, so that a dictionary's page does not keep a whole block alive.
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            bytes.extend_from_slice(&blocks.front(start + bytes.len() as u64..end)?);
        }
        blocks.pass(end);
        Ok(bytes.into())
    }
}

struct Cursor {
    blocks: Arc<Mutex<Blocks>>,
    position: u64,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let end = self.position.saturating_add(buffer.len() as u64);
        let bytes = self.blocks.lock().front(self.position..end)?;
        self.position += bytes.len() as u64;
        (&bytes[..]).read(buffer)
    }
}
