//! Relation messages to frames.

mod aggregate;
mod block;
mod chain;
mod columns;
mod join;
mod keywords;
mod local;
mod missing;
mod order;
mod partitions;
mod pipe;
mod range;
mod read;
mod reshape;
mod sample;
mod select;
mod set;
mod show;
mod statistics;
mod time_window;

pub use aggregate::{is_aggregate, is_made_of};
pub use block::Block;
pub use columns::already_exists;
pub use join::{join_plans, join_type};
pub use local::numbered;
pub use read::{postgres_format, short_name, unknown_format};
pub use set::Continuation;
use sparkgres_proto as pb;
use sparkgres_proto::relation::RelType;

use super::frame::Frame;
use super::resolver::{Resolver, required};
use crate::error::{Error, Result};

/// The hint with which `getNumPartitions` asks for the number of a frame's partitions.
const PARTITION_COUNT: &str = "sparkgres_partition_count";

pub fn kind(relation: &pb::Relation) -> Result<&RelType> {
    required(relation.rel_type.as_ref(), "a relation")
}

impl Resolver<'_> {
    #[recursive::recursive]
    pub fn relation(&self, relation: &pb::Relation) -> Result<Frame> {
        let kind = kind(relation)?;
        let plan_id = relation.common.as_ref().and_then(|common| common.plan_id);
        crate::budget::check()?;
        self.cached_or(relation, || self.past_caches(|| self.dispatch(kind, plan_id)))?
            .traced(plan_id, is_transparent(kind))
    }

    pub fn input(&self, input: &Option<Box<pb::Relation>>) -> Result<Frame> {
        self.relation(required(input.as_deref(), "an input")?)
    }

    fn dispatch(&self, kind: &RelType, plan_id: Option<i64>) -> Result<Frame> {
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
            RelType::Join(message) => self.join(message, false),
            RelType::NaturalJoin(message) => self.join(message, true),
            RelType::LateralJoin(message) => self.lateral_join(message),
            RelType::SetOp(message) => self.set_operation(message),
            RelType::Deduplicate(message) => self.deduplicate(message),
            RelType::Tail(message) => self.tail(message),
            RelType::Sample(message) => self.sample(message),
            RelType::SampleBy(message) => self.sample_by(message),
            RelType::Repartition(message) => self.repartition(message),
            RelType::RepartitionByExpression(message) => self.repartition_by(message),
            RelType::Unpivot(message) => self.unpivot(message),
            RelType::Transpose(message) => self.transpose(message),
            RelType::ToSchema(message) => self.to_schema(message),
            RelType::FillNa(message) => self.fill_missing(message),
            RelType::DropNa(message) => self.drop_missing(message),
            RelType::Replace(message) => self.replace(message),
            RelType::Describe(message) => self.describe(message),
            RelType::Summary(message) => self.summary(message),
            RelType::Crosstab(message) => self.crosstab(message),
            RelType::Cov(message) => {
                self.pair_statistic(&message.input, [&message.col1, &message.col2], "cov")
            }
            RelType::Corr(message) => {
                self.pair_statistic(&message.input, [&message.col1, &message.col2], "corr")
            }
            RelType::ApproxQuantile(message) => self.quantiles(message),
            RelType::FreqItems(message) => self.frequent_items(message),
            RelType::CollectMetrics(message) => self.observe(message, plan_id.unwrap_or_default()),
            RelType::Catalog(message) => self.catalog_call(message),
            RelType::Sql(message) => self.sql(message),
            RelType::WithRelations(message) => {
                self.with_references(message, |root| self.relation(root))
            }
            RelType::With(message) => self.with(message),
            RelType::Select(message) => self.select_block(message),
            RelType::InlineTable(message) => self.inline_table(message),
            RelType::LateralView(message) => self.lateral_view(message),
            RelType::PivotClause(message) => self.pivot_clause(message),
            RelType::PipeStep(message) => self.pipe_step(message),
            RelType::Slice(message) => self.slice(message),
            RelType::UnresolvedTableValuedFunction(message) => self.table_function(message),
            RelType::Hint(message) if message.name == PARTITION_COUNT => {
                self.partition_count(self.input(&message.input)?)
            }
            RelType::Hint(message) => self.input(&message.input),
            RelType::MapPartitions(message) => self.map_partitions(message),
            RelType::GroupMap(message) => self.group_map(message),
            RelType::CoGroupMap(message) => self.cogroup_map(message),
            RelType::CommonInlineUserDefinedTableFunction(message) => {
                self.python_table(message, &message.arguments)
            }
            RelType::CommonInlineUserDefinedDataSource(_) => {
                unsupported("a data source that is not registered")
            }
            RelType::WithWatermark(_) | RelType::ApplyInPandasWithState(_) => {
                unsupported("streaming")
            }
            RelType::MlRelation(_) => unsupported("ML"),
            RelType::CachedRemoteRelation(_) => unsupported("checkpoints"),
            RelType::AsOfJoin(_) => unsupported("as-of joins"),
            RelType::NearestByJoin(_) => unsupported("nearest-by joins"),
            RelType::Zip(_) => unsupported("DataFrame.zip"),
            RelType::RelationChanges(_) => unsupported("change data capture"),
            RelType::Extension(_) | RelType::Unknown(_) => unsupported("extension relations"),
            RelType::Parse(_) => {
                unsupported("parsing a DataFrame of text; use from_json or from_csv")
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
            | RelType::WithRelations(_)
            | RelType::CollectMetrics(_)
            | RelType::Sample(_)
            | RelType::Repartition(_)
            | RelType::RepartitionByExpression(_)
            | RelType::FillNa(_)
            | RelType::DropNa(_)
            | RelType::Replace(_)
    )
}
