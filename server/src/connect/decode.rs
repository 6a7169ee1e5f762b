//! Requests from bytes to messages, within stated limits.

use std::io::Read;

use bytes::Bytes;
use prost::Name;
use sparkgres_proto as pb;
use sparkgres_proto::nesting::{self, Limits, Refusal};
use sparkgres_proto::plan::compressed_operation::OpType as Contents;
use sparkgres_proto::plan::{CompressedOperation, OpType};

use crate::error::{Class, Error, Result};

/// The size of one request. PySpark sends no more by default.
pub const MAX_REQUEST_BYTES: usize = 128 << 20;
const MAX_DECOMPRESSED_BYTES: u64 = 512 << 20;
/// A DataFrame call or an operator takes two levels.
const LIMITS: Limits = Limits { depth: 10_000, messages: 4_000_000 };

pub fn message<M: Name + Default>(bytes: Bytes) -> Result<M> {
    nesting::check::<M>(&bytes, LIMITS).map_err(|refusal| match refusal {
        Refusal::Malformed => malformed(format!("it is not a well-formed {}", M::NAME)),
        Refusal::TooDeep => Error::invalid(format!(
            "The plan is nested more than {} levels deep, which is about {} chained calls or \
             operators. Combine steps, for example with withColumns or isin.",
            LIMITS.depth,
            LIMITS.depth / 2
        )),
        Refusal::TooMany => Error::invalid(format!(
            "The plan has more than {} parts. Pass long lists of values as a DataFrame.",
            LIMITS.messages
        )),
    })?;
    M::decode(bytes).map_err(malformed)
}

/// Replaces a compressed plan with its contents.
pub fn decompress(plan: &mut pb::Plan) -> Result<()> {
    if let Some(OpType::CompressedOperation(compressed)) = &plan.op_type {
        let bytes = inflate(compressed)?;
        plan.op_type = Some(match compressed.op_type() {
            Contents::Relation => OpType::Root(message(bytes)?),
            Contents::Command => OpType::Command(message(bytes)?),
            Contents::Unspecified => return Err(malformed("its kind of plan is not given")),
        });
    }
    Ok(())
}

fn inflate(compressed: &CompressedOperation) -> Result<Bytes> {
    if compressed.compression_codec() != pb::CompressionCodec::Zstd {
        return Err(Error::unsupported("plans compressed with anything but ZSTD"));
    }
    let mut bytes = Vec::new();
    zstd::Decoder::with_buffer(&compressed.data[..])
        .and_then(|decoder| decoder.take(MAX_DECOMPRESSED_BYTES + 1).read_to_end(&mut bytes))
        .map_err(malformed)?;
    if bytes.len() as u64 > MAX_DECOMPRESSED_BYTES {
        let message = format!("The plan is larger than {} MiB.", MAX_DECOMPRESSED_BYTES >> 20);
        let condition = "CONNECT_INVALID_PLAN.PLAN_SIZE_LARGER_THAN_MAX";
        return Err(Error::new(Class::Spark, condition, message).with_sql_state("56K00"));
    }
    Ok(bytes.into())
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    let message = format!("The request cannot be read: {cause}.");
    Error::new(Class::Spark, "CONNECT_INVALID_PLAN.CANNOT_PARSE", message).with_sql_state("56K00")
}
