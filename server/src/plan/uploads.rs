//! The parts of a session's large `createDataFrame` inputs, by their hash. The client never says
//! when it is done with one, so they last as long as the session, on disk if memory is short.

use std::collections::HashMap;

use bytes::Bytes;
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::memory::{Extent, Memory, SpillFile};

const MAX_BYTES: usize = 16 << 30;
/// Is charged for each part, so that the limit bounds their number too.
const PART_BYTES: usize = 16 << 10;

pub struct Uploads {
    state: Mutex<State>,
    memory: MemoryReservation,
}

#[derive(Default)]
struct State {
    parts: HashMap<String, Part>,
    bytes: usize,
    file: SpillFile,
}

#[derive(Clone)]
enum Part {
    Memory(Bytes),
    Disk(Extent),
}

impl Uploads {
    pub fn new(memory: &Memory) -> Self {
        Self { state: Mutex::default(), memory: memory.keep() }
    }

    pub fn add(&self, hash: String, mut data: Vec<u8>) -> Result<()> {
        let mut state = self.state.lock();
        if state.parts.contains_key(&hash) {
            return Ok(());
        }
        let bytes = state.bytes + PART_BYTES + hash.len() + data.len();
        if bytes > MAX_BYTES {
            return Err(Error::invalid(format!(
                "A session holds at most {} GiB of createDataFrame input. Start a new session.",
                MAX_BYTES >> 30
            )));
        }
        data.shrink_to_fit();
        let part = match self.memory.try_grow(data.len()) {
            Ok(()) => Part::Memory(data.into()),
            Err(_) => Part::Disk(state.file.append(&data)?),
        };
        state.parts.insert(hash, part);
        state.bytes = bytes;
        Ok(())
    }

    pub fn has(&self, hash: &str) -> bool {
        self.state.lock().parts.contains_key(hash)
    }

    pub(super) fn get(&self, hash: &str) -> Result<Bytes> {
        let part = self.state.lock().parts.get(hash).cloned();
        match part {
            Some(Part::Memory(data)) => Ok(data),
            Some(Part::Disk(extent)) => Ok(extent.read()?.into()),
            None => {
                Err(Error::invalid("The rows of this DataFrame were uploaded to another session."))
            }
        }
    }
}
