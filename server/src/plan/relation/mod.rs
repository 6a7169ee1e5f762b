//! Relation messages to frames.

mod aggregate;
mod block;
mod columns;
mod local;
mod order;
mod range;
mod read;
mod show;

use std::sync::Arc;

pub use read::postgres_format;
use sparkgres_proto as pb;
use sparkgres_proto::relation::RelType;

use super::frame::Frame;
use super::lineage::Lineage;
use super::resolver::{Resolver, required};
use crate::error::{Error, Result};

pub fn kind(relation: &pb::Relation) -> Result<&RelType> {
    required(relation.rel_type.as_ref(), "a relation")
}

impl Resolver<'_> {
    #[recursive::recursive]
    pub fn relation(&self, relation: &pb::Relation) -> Result<Frame> {
        let kind = kind(relation)?;
        let mut frame = self.dispatch(kind)?;
        frame.lineage = vec![Arc::new(Lineage {
            plan_id: relation.common.as_ref().and_then(|common| common.plan_id),
            columns: frame.columns.clone(),
            hidden: frame.hidden.clone(),
            inputs: std::mem::take(&mut frame.lineage),
            transparent: is_transparent(kind),
        })];
        Ok(frame)
    }

    pub fn input(&self, input: &Option<Box<pb::Relation>>) -> Result<Frame> {
        self.relation(required(input.as_deref(), "an input")?)
    }

    fn dispatch(&self, kind: &RelType) -> Result<Frame> {
        let unsupported = |feature| Err(Error::unsupported(feature));
        match kind {
            RelType::Read(message) => self.read(message),
            RelType::LocalRelation(message) => self.local_relation(message),
            RelType::CachedLocalRelation(message) => self.uploaded_relation(message),
            RelType::ChunkedCachedLocalRelation(message) => self.uploaded_chunks(message),
            RelType::Range(message) => self.range(message),
            RelType::Project(message) => self.project(message),
            RelType::WithColumns(message) => self.with_columns(message),
            RelType::WithColumnsRenamed(message) => self.with_columns_renamed(message),
            RelType::ToDf(message) => self.to_df(message),
            RelType::Drop(message) => self.drop(message),
            RelType::SubqueryAlias(message) => self.alias(message),
            RelType::Filter(message) => self.filter(message),
            RelType::Sort(message) => self.sort(message),
            RelType::Limit(message) => self.limit(message),
            RelType::Offset(message) => self.offset(message),
            RelType::Aggregate(message) => self.aggregate(message),
            RelType::ShowString(message) => self.show(message),
            RelType::HtmlString(message) => self.html(message),
            RelType::Hint(message) => self.input(&message.input),
            RelType::MapPartitions(_)
            | RelType::GroupMap(_)
            | RelType::CoGroupMap(_)
            | RelType::CommonInlineUserDefinedTableFunction(_) => {
                unsupported("Python UDFs (mapInPandas, applyInPandas, UDTFs and their kin)")
            }
            RelType::CommonInlineUserDefinedDataSource(_) => unsupported("Python data sources"),
            RelType::WithWatermark(_) | RelType::ApplyInPandasWithState(_) => {
                unsupported("streaming")
            }
            RelType::MlRelation(_) => unsupported("ML"),
            RelType::CachedRemoteRelation(_) => unsupported("checkpoints"),
            RelType::AsOfJoin(_) => unsupported("as-of joins"),
            RelType::NearestByJoin(_) => unsupported("nearest-by joins"),
            RelType::RelationChanges(_) => unsupported("change data capture"),
            RelType::Extension(_) | RelType::Unknown(_) => unsupported("extension relations"),
            other => {
                let name = format!("{other:?}");
                Err(Error::unsupported(name.split('(').next().unwrap_or_default()))
            }
        }
    }
}

/// Whether a filter or sort above this relation may name the columns of its input.
fn is_transparent(kind: &RelType) -> bool {
    matches!(
        kind,
        RelType::Project(_)
            | RelType::WithColumns(_)
            | RelType::WithColumnsRenamed(_)
            | RelType::ToDf(_)
            | RelType::Drop(_)
            | RelType::Filter(_)
            | RelType::Sort(_)
            | RelType::Limit(_)
            | RelType::Offset(_)
            | RelType::Aggregate(_)
            | RelType::Hint(_)
            | RelType::Sample(_)
            | RelType::Repartition(_)
            | RelType::RepartitionByExpression(_)
            | RelType::FillNa(_)
            | RelType::DropNa(_)
            | RelType::Replace(_)
    )
}
