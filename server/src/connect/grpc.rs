//! gRPC's framing of messages in HTTP/2 bodies.
//!
//! tonic's generated servers copy every response into one buffer. Here a response is a list of
//! buffers, so a column goes to the socket from the memory that it was decoded into.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::{Stream, StreamExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use tonic::body::Body;
use tonic::codec::{DecodeBuf, Decoder};
use tonic::codegen::http::{HeaderMap, Response, header};
use tonic::{Status, Streaming};

use super::decode::MAX_REQUEST_BYTES;
use crate::error::{Error, Result};

/// Copying a buffer smaller than this costs less than giving it a frame of its own.
const COPY_BELOW: usize = 16 << 10;
/// A flag and a length.
const PREFIX_BYTES: usize = 5;

/// An encoded message with its length prefix, cheap to clone.
#[derive(Clone)]
pub struct Message(Arc<[Bytes]>);

impl Message {
    pub fn encode(message: &impl prost::Message) -> Result<Self> {
        Self::from_parts(vec![message.encode_to_vec().into()])
    }

    /// The message whose encoding is these parts, one after another.
    pub fn from_parts(parts: Vec<Bytes>) -> Result<Self> {
        let length = u32::try_from(total_len(&parts))
            .map_err(|_| Error::invalid("A response is larger than gRPC's limit of 4 GiB."))?;
        let mut frames = Vec::new();
        let copied: usize = parts.iter().map(Bytes::len).filter(|size| *size < COPY_BELOW).sum();
        let mut small = BytesMut::with_capacity(PREFIX_BYTES + copied);
        small.put_u8(0); // Not compressed.
        small.put_u32(length);
        for part in parts {
            if part.len() < COPY_BELOW {
                small.extend_from_slice(&part);
            } else {
                frames.extend([small.split().freeze(), part]);
            }
        }
        frames.push(small.freeze());
        frames.retain(|frame| !frame.is_empty());
        Ok(Self(frames.into()))
    }

    pub fn len(&self) -> usize {
        total_len(&self.0)
    }
}

pub fn total_len(parts: &[Bytes]) -> usize {
    parts.iter().map(Bytes::len).sum()
}

/// The still encoded messages of a request.
pub fn requests(body: Body) -> Streaming<Bytes> {
    Streaming::new_request(Undecoded, body, None, Some(MAX_REQUEST_BYTES))
}

struct Undecoded;

impl Decoder for Undecoded {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, source: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(source.copy_to_bytes(source.remaining())))
    }
}

/// A response that sends messages up to the first error, and then the status.
pub fn response(
    messages: impl Stream<Item = Result<Message, Status>> + Send + 'static,
) -> Response<Body> {
    let frames = stream::unfold(Some(messages.boxed()), |messages| async {
        let mut messages = messages?;
        let status = match messages.next().await {
            Some(Ok(message)) => {
                let frames: Vec<_> = message.0.iter().cloned().map(Frame::data).collect();
                return Some((frames, Some(messages)));
            }
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        Some((vec![Frame::trailers(trailers(&status))], None))
    });
    let body = StreamBody::new(frames.flat_map(stream::iter).map(Ok::<_, Infallible>));
    let mut response = Response::new(Body::new(body));
    response.headers_mut().insert(header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}

fn trailers(status: &Status) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    if let Err(error) = status.add_header(&mut trailers) {
        // The code is written first, so the client still sees a failure.
        tracing::error!(%error, "a status does not fit in trailers");
    }
    trailers
}
