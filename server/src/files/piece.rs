//! Divides files among threads, as runs of bytes that follow each other in the files' order.

use std::ops::Range;

use super::listing::DataFile;
use super::store::url;
use crate::batch::room;
use crate::error::{Class, Error, Result};

/// Less than this is not worth a thread.
const LEAST_SHARE: u64 = 1 << 20;
/// Enough for a header and whatever stands above it.
pub const LEAST_FIRST_PIECE: u64 = 256 << 10;

/// The records or row groups that begin in a range of a file's bytes. A file that cannot be read
/// from the middle belongs wholly to its first piece.
#[derive(Clone)]
pub struct Piece {
    pub file: DataFile,
    /// The file's position in its table.
    pub number: usize,
    pub bytes: Range<u64>,
}

impl Piece {
    pub fn whole(file: &DataFile) -> Self {
        Self { file: file.clone(), number: 0, bytes: 0..file.length }
    }
}

/// Makes at least one share, and no more than `threads`.
pub fn divide(files: &[(usize, &DataFile)], threads: usize) -> Vec<Vec<Piece>> {
    let total: u64 = files.iter().map(|(_, file)| file.length).sum();
    let count = (total / LEAST_SHARE).clamp(1, threads.max(1) as u64);
    let size = total.div_ceil(count).max(1);
    let (mut shares, mut position) = (vec![Vec::new(); count as usize], 0);
    for &(number, file) in files {
        let mut start = 0;
        while start < file.length {
            let least = if start == 0 { LEAST_FIRST_PIECE } else { 0 };
            let length = (size - position % size).max(least).min(file.length - start);
            let piece = Piece { file: file.clone(), number, bytes: start..start + length };
            shares[(position / size) as usize].push(piece);
            (start, position) = (start + length, position + length);
        }
    }
    shares
}

/// Folds each core's share of the files into a state of its own.
pub fn fold<T: Default + Send>(
    files: &[DataFile],
    skips_corrupt: bool,
    step: impl Fn(&mut T, &Piece) -> Result<()> + Sync,
) -> Result<Vec<T>> {
    let threads = crate::threads::cores();
    let shares = divide(&files.iter().enumerate().collect::<Vec<_>>(), threads);
    let run = |share: &[Piece]| {
        let mut state = T::default();
        for piece in share {
            tolerate(room::once(|| 0, || step(&mut state, piece)), &piece.file, skips_corrupt)?;
        }
        Ok(state)
    };
    std::thread::scope(|scope| {
        let running: Vec<_> = shares.iter().map(|share| scope.spawn(|| run(share))).collect();
        let ended: Vec<_> = running.into_iter().map(|thread| thread.join()).collect();
        let stopped = |_| Err(Error::internal("A thread stopped while it inferred a schema."));
        ended.into_iter().map(|outcome| outcome.unwrap_or_else(stopped)).collect()
    })
}

/// Whether `ignoreCorruptFiles` covers an error.
pub fn is_damage(error: &Error) -> bool {
    let is_damaged = |condition| condition == "FAILED_READ_FILE.CANNOT_READ_FILE_FOOTER";
    error.class() == Class::Spark && error.condition().is_none_or(is_damaged)
}

/// `None` for a damaged file that is to be skipped.
pub fn tolerate<T>(outcome: Result<T>, file: &DataFile, skips_corrupt: bool) -> Result<Option<T>> {
    match outcome {
        Err(error) if skips_corrupt && is_damage(&error) => Ok(None),
        outcome => outcome.map(Some).map_err(|error| in_file(file, error)),
    }
}

/// Names the file that an error comes from, and gives it Spark's condition if it has none.
pub fn in_file(file: &DataFile, error: Error) -> Error {
    let path = url(&file.path);
    let message = format!("Encountered error while reading file {path}. {}", error.message());
    match error.condition() {
        Some(_) => error.map_message(|_| message),
        None => Error::new(Class::Spark, "FAILED_READ_FILE.NO_HINT", message),
    }
    .with_parameter("path", path)
}
