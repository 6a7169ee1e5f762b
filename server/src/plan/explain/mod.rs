//! A plan as the person who wrote the query would put it, for `explain()` and the status page.
//!
//! The `physical` plan becomes a tree of [`Step`]s, without the nodes that only rename columns or
//! move rows between threads. Each `expression` is written as Spark SQL, in the `names` that the
//! query gave. A step that PostgreSQL did not take has the `reason`. The longer modes add the
//! `logical` plans.

mod call;
mod expression;
mod join;
mod logical;
mod names;
mod physical;
mod reason;
mod source;
mod step;
mod term;

use datafusion::physical_plan::displayable;
use itertools::Itertools;
use sparkgres_proto::analyze_plan_request::explain::ExplainMode;

pub use self::expression::sort_key;
use self::names::Names;
use self::physical::{Describer, Plan};
pub use self::step::{Detail, NodeId, Step, cut, without_secrets, words};
use super::frame::Frame;
use super::resolver::Resolver;
use crate::error::Result;

impl Resolver<'_> {
    /// The brief steps of the frame's finished plan.
    pub fn steps(&self, plan: &Plan, frame: &Frame) -> Step {
        Describer {
            names: &Names::of(&frame.plan, self),
            detail: Detail::Brief,
            parts: Default::default(),
        }
        .tree(plan)
    }

    pub fn explain(&self, frame: &Frame, mode: ExplainMode) -> Result<String> {
        let optimized = self.optimize(frame)?;
        let physical = self.explained(&optimized)?;
        let names = Names::of(&frame.plan, self);
        let steps = |detail| {
            let tree = Describer { names: &names, detail, parts: Default::default() }
                .tree(&physical)
                .text(detail);
            ("Physical Plan", tree)
        };
        let logical = |plan| logical::tree(plan, &names).text(Detail::Full);
        let sections = match mode {
            ExplainMode::Unspecified | ExplainMode::Simple => vec![steps(Detail::Brief)],
            ExplainMode::Formatted => vec![steps(Detail::Full)],
            ExplainMode::Extended | ExplainMode::Cost => vec![
                ("Analyzed Logical Plan", logical(&frame.plan)),
                ("Optimized Logical Plan", logical(&optimized)),
                steps(Detail::Full),
            ],
            ExplainMode::Codegen => {
                let nodes = displayable(&*physical).indent(false).to_string();
                vec![steps(Detail::Brief), ("DataFusion's Operators", without_secrets(&nodes))]
            }
        };
        Ok(sections.iter().map(|(heading, text)| format!("== {heading} ==\n{text}")).join("\n"))
    }
}
