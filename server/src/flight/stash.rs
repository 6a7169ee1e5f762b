//! Payloads that are too large to travel in a handle or a ticket.
//!
//! A client gets each of those several times in one message, and limits its size. So a large one
//! stays here for a while, and the client is given its key, which cannot be guessed.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::connect::MAX_REQUEST_BYTES;
use crate::error::{Error, Result};

const MOST_CARRIED_BYTES: usize = 256 << 10;
/// One statement's parameters and its ticket.
const MOST_KEPT_BYTES: usize = 2 * MAX_REQUEST_BYTES;
const KEPT_FOR: Duration = Duration::from_secs(600);
/// Begins a key. No protobuf message does.
const MARK: u8 = 0;

/// Newest first.
static KEPT: Mutex<VecDeque<(Uuid, Bytes)>> = Mutex::new(VecDeque::new());

/// A protobuf message as it is, or else its key.
pub fn shrink(message: Vec<u8>) -> Bytes {
    if message.len() <= MOST_CARRIED_BYTES {
        return message.into();
    }
    let (key, mut kept) = (Uuid::new_v4(), KEPT.lock());
    kept.push_front((key, message.into()));
    while kept.len() > 1 && kept.iter().map(|(_, it)| it.len()).sum::<usize>() > MOST_KEPT_BYTES {
        kept.pop_back();
    }
    tokio::spawn(async move {
        tokio::time::sleep(KEPT_FOR).await;
        KEPT.lock().retain(|(own, _)| *own != key);
    });
    [&[MARK], key.as_bytes().as_slice()].concat().into()
}

pub fn expand(carried: Bytes) -> Result<Bytes> {
    let Some((&MARK, key)) = carried.split_first() else { return Ok(carried) };
    let found = KEPT.lock().iter().find(|(own, _)| own.as_bytes() == key).cloned();
    found.map(|(_, message)| message).ok_or_else(|| {
        Error::invalid("The statement's large text or parameters are no longer kept. Run it again.")
    })
}
