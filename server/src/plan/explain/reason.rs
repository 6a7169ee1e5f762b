//! Gives each step the reason that it stays in the engine. Pushdown leaves the reasons with the scans
//! beneath, since those are the only nodes that it makes.

use std::sync::{Arc, LazyLock};

use regex::Regex;

use super::step::{Kind, Step};
use crate::postgres::Unpushed;

/// These may have become part of another step.
const MERGED: [&str; 2] = ["the projection", "the limit"];

/// The number in a column's id, and what sets our aggregates apart from DataFusion's.
static INTERNAL: LazyLock<Result<Regex, regex::Error>> =
    LazyLock::new(|| Regex::new(r"#\d+\b|(`)(?:spark|finish)_"));

#[derive(Default)]
pub struct Reasons {
    /// For the steps above, from the nearest.
    next: Option<Arc<Unpushed>>,
    /// The one that was shown last. What keeps a step in the engine keeps those above it there too.
    shown: Option<String>,
}

impl Reasons {
    pub fn of_scan(next: Option<Arc<Unpushed>>) -> Self {
        Self { next, shown: None }
    }

    /// Gives the step its own reason, if its inputs have one, and returns those that are left.
    pub fn give(inputs: Vec<Self>, step: &mut Step) -> Self {
        let name = match step.kind {
            Kind::Project => "the projection",
            Kind::Filter => "the filter",
            Kind::Join => "the join",
            Kind::PartialAggregate | Kind::Aggregate => "the aggregate",
            Kind::Window => "the window",
            Kind::Sort => "the top N",
            Kind::Limit => "the limit",
            Kind::LocalRows | Kind::Other => "",
        };
        let Some(own) = inputs.iter().find_map(|input| input.nearest(name)).cloned() else {
            return inputs.into_iter().find(|input| input.next.is_some()).unwrap_or_default();
        };
        if inputs.iter().all(|input| input.shown.as_ref() != Some(&own.why)) {
            let why = INTERNAL.as_ref().map(|internal| internal.replace_all(&own.why, "$1"));
            step.remark = Some(format!("stays here: {}", why.as_deref().unwrap_or(&own.why)));
        }
        Self { next: own.above.clone(), shown: Some(own.why.clone()) }
    }

    fn nearest(&self, name: &str) -> Option<&Arc<Unpushed>> {
        let mut all = std::iter::successors(self.next.as_ref(), |it| it.above.as_ref());
        all.find(|it| it.step == name || !MERGED.contains(&it.step)).filter(|it| it.step == name)
    }
}
