//! A scan as workers get it: finished statements, dealt out in turn among the tasks of its stage.

use std::sync::Arc;
use std::time::Duration;

use datafusion::physical_expr::utils::collect_columns;
use futures::future::join_all;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::reader::Scan;
use super::split::Split;
use super::{Opened, ScanExec, keys};
use crate::error::{Error, Result};
use crate::postgres::catalog::{Column, Relation};
use crate::postgres::options::{Login, ReadOptions};
use crate::postgres::scope::{Scope, WorkerSlots};
use crate::postgres::sql::{FromItem, RawSql, Select};
use crate::spark::types::{Field, arrow_schema};

#[derive(Serialize, Deserialize)]
pub struct RemoteScan {
    #[serde(with = "crate::serialization::shared")]
    login: Arc<Login>,
    max_connections: Option<usize>,
    max_batch_rows: Option<usize>,
    query_timeout: Option<Duration>,
    /// Each with its name in the plan.
    columns: Vec<(String, Column)>,
    /// Those of the source, which must not have changed.
    checked: Vec<Column>,
    computes: bool,
    described: String,
    statements: Vec<String>,
    readers: usize,
    parent: Option<String>,
    views_check: Option<String>,
}

/// The connections that workers need for these scans of one query, if there is room for any.
pub async fn reserve_for_workers(
    scope: &Arc<Scope>,
    scans: &[&ScanExec],
    workers: usize,
) -> Result<Option<WorkerSlots>> {
    let sources = scans.iter().map(|exec| &exec.scan.source.options).collect_vec();
    let wanted = scans.iter().map(|exec| exec.scan.split.partitions()).sum();
    let slots = scope.reserve_for_workers(&sources, workers, wanted).await?;
    if slots.is_some() {
        join_all(sources.iter().map(|options| options.login.renew_password())).await;
    }
    Ok(slots)
}

impl ScanExec {
    /// `numPartitions`
    pub fn max_connections(&self) -> Option<usize> {
        self.scan.source.options.max_connections
    }

    /// Whether the keys of a join above may let it read through an index.
    pub fn awaits_indexed_keys(&self) -> bool {
        let mut columns = self.keys.iter().flat_map(collect_columns);
        columns
            .any(|key| self.scan.filterable.as_ref().is_some_and(|it| it.is_indexed(key.index())))
    }

    /// A copy whose statements are fixed, with such keys as are known now. Its rows may come in
    /// any partition.
    pub fn rendered(&self) -> Self {
        let scan = keys::narrowed(&self.scan, &self.keys);
        let scope = &scan.source.scope;
        let statements: Arc<[_]> = (0..scan.split.pieces()).map(|at| scan.statement(at)).collect();
        for statement in statements.iter() {
            scope.report.note_statement(statement);
        }
        let readers = scan.split.partitions().min(scope.connection_cap().max(2));
        let (described, parent) = (scan.described().into(), scan.split.parent().cloned());
        let views_check = scan.split.views_check().cloned();
        let split = Split::Rendered { described, statements, readers, parent, views_check };
        let rendered = Self::new(Scan { split, ..scan }, self.estimated_rows, None);
        rendered.withdraw();
        rendered
    }

    /// What one of so many tasks reads.
    pub fn remote(&self, task: usize, tasks: usize) -> RemoteScan {
        let Scan { source, columns, computes, schema, split, .. } = &*self.scan;
        let Opened { options, relation, .. } = &**source;
        let dealt = |count: usize| (task..count).step_by(tasks.max(1));
        let names = schema.fields().iter().map(|field| field.name().clone());
        RemoteScan {
            login: Arc::clone(&options.login),
            max_connections: options.max_connections.map(|most| dealt(most).len().max(1)),
            max_batch_rows: options.max_batch_rows,
            query_timeout: options.query_timeout,
            columns: names.zip(columns.iter().map(|column| Column::clone(column))).collect(),
            checked: relation.columns.iter().map(|column| Column::clone(column)).collect(),
            computes: *computes,
            described: self.scan.described(),
            statements: dealt(split.pieces()).map(|piece| self.scan.statement(piece)).collect(),
            readers: split.partitions(),
            parent: split.parent().map(ToString::to_string),
            views_check: split.views_check().map(ToString::to_string),
        }
    }
}

impl RemoteScan {
    pub fn into_scan(self, scope: Arc<Scope>) -> Result<ScanExec> {
        let Self { max_connections, max_batch_rows, query_timeout, computes, readers, .. } = self;
        let query = RawSql::new(&self.described).ok_or_else(|| Error::internal("No source."))?;
        let select = Select::all(None, FromItem::Query(query));
        let defaults = ReadOptions::for_worker(self.login, select.clone());
        let options = ReadOptions { max_connections, max_batch_rows, query_timeout, ..defaults };
        let checked = self.checked.into_iter().map(Arc::new).collect();
        let relation = Relation { columns: checked, is_table: false, server: Default::default() };
        let column = |(name, column): (String, Column)| {
            (Field::new(name, column.ty.clone(), true), Arc::new(column))
        };
        let (fields, columns): (Vec<_>, Vec<_>) = self.columns.into_iter().map(column).unzip();
        let (described, statements) = (self.described.into(), self.statements.into());
        let scan = Scan {
            distinct: Vec::new(),
            source: Arc::new(Opened { scope, options, relation }),
            columns,
            computes,
            filterable: None,
            schema: arrow_schema(&fields),
            select,
            split: Split::Rendered {
                described,
                statements,
                readers,
                parent: self.parent.map(Arc::from),
                views_check: self.views_check.map(Arc::from),
            },
        };
        Ok(ScanExec::new(scan, None, None))
    }
}
