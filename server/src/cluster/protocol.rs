//! The one call that is ours on a worker's port, and how errors travel.
//!
//! The server sends an [`Offer`], and the worker answers the call once it has joined the snapshot.
//! When the server ends its side, the worker closes its connections and sends a [`Report`].

use std::fmt;
use std::marker::PhantomData;

use bytes::{Buf, BufMut};
use datafusion::error::DataFusionError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use crate::error::{Class, Error};
use crate::postgres::WorkerAccess;

/// The same in every version, so that a worker of another one can say so.
pub const RESERVE: &str = "/sparkgres.Worker/Shift";
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// PostgreSQL's SQLSTATE for a lost connection, which a lost worker has too.
pub const CONNECTION_FAILURE: &str = "08006";
pub const STOPPED: &str = "it was stopped";
const MARK: &str = "sparkgres error ";
/// An error travels in a header, which must stay small.
const LONGEST_TEXT: usize = 2048;

#[derive(Clone, Serialize, Deserialize)]
pub struct Offer {
    pub version: String,
    /// By which tasks name their reservation.
    pub id: u128,
    /// A worker of another version must get as far as comparing versions.
    #[serde(rename = "terms")]
    pub access: WorkerAccess,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    /// Read from PostgreSQL.
    pub bytes: usize,
}

/// Messages in JSON: those that are sent, and those that are received.
pub struct Json<Out, In>(PhantomData<(Out, In)>);

impl<Out, In> Default for Json<Out, In> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Serialize + Send + 'static, In: DeserializeOwned + Send + 'static> Codec
    for Json<Out, In>
{
    type Encode = Out;
    type Decode = In;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Out: Serialize, In> Encoder for Json<Out, In> {
    type Item = Out;
    type Error = Status;

    fn encode(&mut self, item: Out, to: &mut EncodeBuf<'_>) -> Result<(), Status> {
        serde_json::to_writer(to.writer(), &item).map_err(|e| Status::internal(e.to_string()))
    }
}

impl<Out, In: DeserializeOwned> Decoder for Json<Out, In> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf<'_>) -> Result<Option<In>, Status> {
        // Serde's own message may quote a password.
        let garbled = |_| Status::invalid_argument("The message is of another version.");
        serde_json::from_reader(from.reader()).map(Some).map_err(garbled)
    }
}

/// The library sends only the text of an error that it does not know, so this one's text is JSON.
#[derive(Debug)]
struct Carried(Error);

pub fn carried(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(Carried(error)))
}

impl fmt::Display for Carried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let json = serde_json::to_string(&self.0.clone().shortened(LONGEST_TEXT));
        write!(f, "{MARK}{}", json.map_err(|_| fmt::Error)?)
    }
}

impl std::error::Error for Carried {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

/// The error that a worker's task raised, or else that of having lost the worker.
pub fn received(error: &DataFusionError, worker: &impl fmt::Display) -> Error {
    let text = error.to_string();
    let raised = text
        .split_once(MARK)
        .and_then(|(_, json)| serde_json::Deserializer::from_str(json).into_iter().next()?.ok());
    raised.unwrap_or_else(|| match error.find_root() {
        DataFusionError::External(cause) => match cause.downcast_ref::<Status>() {
            Some(status) => lost(worker, &reason(status)),
            None => lost(worker, &cause.to_string()),
        },
        other => lost(worker, &other.strip_backtrace()),
    })
}

pub fn lost(worker: &impl fmt::Display, cause: &str) -> Error {
    let cause = cause.trim_end_matches('.');
    let message = format!("The worker {worker} was lost: {cause}. Run the query again.");
    Error::plain(Class::Spark, message).with_sql_state(CONNECTION_FAILURE)
}

/// The deepest cause says most: a refused connection, or a certificate that is not trusted.
pub fn reason(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
