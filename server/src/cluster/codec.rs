//! A task's plan as bytes. datafusion-proto writes DataFusion's nodes and the library its own;
//! here are our scans and functions, and the list of nodes that a worker will run.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, Volatility};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion_distributed::{BroadcastExec, DistributedCodec, NetworkBoundaryExt};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec as from_bytes,
    physical_plan_to_bytes_with_extension_codec as to_bytes,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Plan;
use super::reservation::Reservations;
use super::task::Task;
use crate::error::Error;
use crate::functions::{aggregate_origin, rebuild};
use crate::memory;
use crate::postgres::{RemoteScan, ScanExec, Scope};
use crate::spark::kernel::Kernel;
use crate::spark::origin::Origin;

/// The first byte of a node that is not DataFusion's.
const SCAN: u8 = 0;
const NETWORK: u8 = 1;

/// DataFusion has others, which would read and write the worker's files.
pub fn is_listed(node: &Plan) -> bool {
    node.is::<ScanExec>()
        || node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<AggregateExec>()
        || node.is::<HashJoinExec>()
        || node.is::<NestedLoopJoinExec>()
        || node.is::<CrossJoinExec>()
        || node.is::<SortExec>()
        || node.is::<SortPreservingMergeExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.is::<RepartitionExec>()
        || node.is::<UnionExec>()
        || node.is::<UnnestExec>()
        || node.is::<LocalLimitExec>()
        || node.is::<GlobalLimitExec>()
}

/// What a worker would make of a plan that has no scans.
pub fn round_trip(plan: Plan, context: &TaskContext) -> Result<Plan> {
    let codec = Nodes { number: 0, count: 1, scope: None };
    from_bytes(&to_bytes(plan, &codec)?, context, &codec)
}

/// Writes a [`Task`] on the server, and reads it on a worker, which has `Reservations`.
pub struct Tasks(pub Option<Arc<Reservations>>);

impl PhysicalExtensionCodec for Tasks {
    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Task { plan, reservation, number, count, .. } =
            node.downcast_ref().ok_or_else(unreadable)?;
        let plan =
            plan.clone().transform_up(|it| Ok(Transformed::yes(memory::unbound(&it).clone())));
        bytes.extend(reservation.to_le_bytes());
        bytes.extend(to_bytes(plan?.data, &Nodes { number: *number, count: *count, scope: None })?);
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Plan],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let (reservation, bytes) = bytes.split_first_chunk().ok_or_else(unreadable)?;
        let (reservation, number, count) = (u128::from_le_bytes(*reservation), 0, 1);
        let reservations = self.0.as_ref().ok_or_else(unreadable)?;
        let scope = reservations.take_task(reservation)?;
        let plan = from_bytes(bytes, context, &Nodes { number, count, scope: Some(scope) })?;
        let is_known =
            |it: &Plan| is_listed(it) || it.is_network_boundary() || it.is::<BroadcastExec>();
        if plan.exists(|node| Ok(!is_known(node)))? {
            return Err(unreadable().into());
        }
        Ok(Arc::new(Task { plan, reservation, number, count, ended: reservations.stop.clone() }))
    }
}

/// Writes the part of each scan that falls to one of `count` tasks, or reads it into a `scope`.
struct Nodes {
    number: usize,
    count: usize,
    scope: Option<Arc<Scope>>,
}

impl PhysicalExtensionCodec for Nodes {
    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(scan) = node.downcast_ref::<ScanExec>() {
            bytes.push(SCAN);
            return write(&scan.remote(self.number, self.count), bytes);
        }
        bytes.push(NETWORK);
        DistributedCodec.try_encode(node, bytes, converter)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        match (bytes, &self.scope) {
            ([SCAN, part @ ..], Some(scope)) => {
                Ok(Arc::new(read::<RemoteScan>(part)?.into_scan(scope.clone())?))
            }
            ([NETWORK, node @ ..], _) => {
                DistributedCodec.try_decode(node, inputs, context, converter)
            }
            _ => Err(unreadable().into()),
        }
    }

    /// DataFusion's own functions go by name alone.
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        let inner: &dyn std::any::Any = &**function.inner();
        let Some(kernel) = inner.downcast_ref::<Kernel>() else { return Ok(()) };
        let is_pure = function.signature().volatility == Volatility::Immutable;
        let stays = || Error::internal(format!("`{}` cannot be sent.", function.name()));
        write(kernel.origin().filter(|_| is_pure).ok_or_else(stays)?, bytes)
    }

    fn try_decode_udf(&self, _: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        Ok(rebuild::kernel(&read::<Origin>(bytes)?)?)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> Result<()> {
        aggregate_origin(function).map_or(Ok(()), |origin| write(origin, bytes))
    }

    fn try_decode_udaf(&self, _: &str, bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
        Ok(rebuild::aggregate(&read::<Origin>(bytes)?)?)
    }
}

fn write(value: &impl Serialize, bytes: &mut Vec<u8>) -> Result<()> {
    Ok(serde_json::to_writer(bytes, value).map_err(|error| Error::internal(error.to_string()))?)
}

fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(serde_json::from_slice(bytes).map_err(|_| unreadable())?)
}

pub fn unreadable() -> Error {
    Error::internal("A task holds something that a worker does not run.")
}

impl fmt::Debug for Tasks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tasks")
    }
}

impl fmt::Debug for Nodes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Nodes")
    }
}
