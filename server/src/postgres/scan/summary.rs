//! What a plan says of a scan.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;

use super::attempt::{AttemptExec, Hazard};
use super::exec::ScanExec;

/// Why a step above a scan is not part of its statement.
pub struct Unpushed {
    /// Such as "the join".
    pub step: &'static str,
    pub why: String,
    /// The next such step.
    pub above: Option<Arc<Unpushed>>,
}

pub struct Summary<'a> {
    exec: &'a ScanExec,
    attempt: Option<&'a AttemptExec>,
}

impl<'a> Summary<'a> {
    /// `None` unless the node reads PostgreSQL.
    pub fn of(node: &'a dyn ExecutionPlan) -> Option<Self> {
        let attempt = node.downcast_ref::<AttemptExec>();
        let exec = attempt.map_or(node, |attempt| &**attempt.scan()).downcast_ref()?;
        Some(Self { exec, attempt })
    }

    pub fn address(&self) -> String {
        self.exec.scan.source.options.login.address.to_string()
    }

    pub fn split(&self) -> String {
        self.exec.scan.split.to_string()
    }

    pub fn estimated_rows(&self) -> Option<usize> {
        self.exec.estimated_rows
    }

    pub fn unpushed(&self) -> Option<Arc<Unpushed>> {
        self.exec.unpushed.clone()
    }

    /// The statement, without the conditions that split it.
    pub fn statement(&self) -> String {
        let scan = &self.exec.scan;
        match scan.split.pieces() {
            1 => scan.statement(0),
            _ if scan.columns.is_empty() => scan.select.clone().counted().to_string(),
            _ => scan.select.to_string(),
        }
    }

    /// The statements as they are sent: all, or else the first ones and the last.
    pub fn statements(&self, most: usize) -> Vec<String> {
        let scan = &self.exec.scan;
        let last = scan.split.pieces().saturating_sub(1);
        let first = (0..last.min(most - 1)).map(|piece| scan.statement(piece));
        let between = (last >= most).then(|| format!("... {} more", last + 1 - most));
        first.chain(between).chain([scan.statement(last)]).collect()
    }

    /// What may happen when it runs.
    pub fn notes(&self) -> impl Iterator<Item = &'static str> {
        let narrowed = "narrowed at run time by what the steps above have seen";
        let hazard = self.attempt.map(|attempt| match attempt.hazard() {
            Hazard::Value(_) => "if PostgreSQL fails on a value, the engine takes over",
            Hazard::Space | Hazard::Time => "if PostgreSQL reaches a limit, the engine takes over",
        });
        (!self.exec.keys.is_empty()).then_some(narrowed).into_iter().chain(hazard)
    }

    /// Whether [`Self::columns`] are the ids of a plan's columns, and not the names of a table's.
    pub fn names_are_ids(&self) -> bool {
        self.exec.scan.computes
    }

    /// Those of the node. A pushed statement's scan has each one's position after its name.
    pub fn columns(&self) -> Vec<String> {
        let schema = self.attempt.map_or_else(|| self.exec.schema(), AttemptExec::schema);
        let is_numbered = self.attempt.is_none() && self.names_are_ids();
        let names = schema.fields().iter().map(|field| match field.name().rsplit_once('.') {
            Some((name, _)) if is_numbered => name.to_owned(),
            _ => field.name().clone(),
        });
        names.collect()
    }
}
