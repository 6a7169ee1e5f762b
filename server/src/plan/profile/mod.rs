//! What the status page knows of a query: the steps of its plans, each with a meter.
//!
//! A profile holds text and counters only, so it can outlive the query. A server with no status page
//! makes none.

mod metered;
mod outline;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

use self::outline::Outline;
pub use self::outline::{Branch, Entry};
use super::explain::Step;
use super::frame::Frame;
use super::resolver::Resolver;
use crate::error::Result;
use crate::meter::{Entered, Meter, Phase, Reading};

/// A recursive query runs a plan for each round. Of more than this, the first and the last are kept.
const MOST_PLANS: usize = 5;

pub struct Profile {
    pub meter: Arc<Meter>,
    plans: Mutex<Plans>,
    /// Any constant of the query could then be the key.
    takes_key: AtomicBool,
    is_listed: AtomicBool,
}

#[derive(Default)]
struct Plans {
    kept: Vec<Outline>,
    left_out: usize,
    /// Whether the last is a write, whose input is yet to be planned.
    awaits_input: bool,
}

/// A profile at one moment.
#[derive(Default)]
pub struct Snapshot {
    pub whole: Reading,
    pub plans: Vec<Measured>,
    pub plans_left_out: usize,
}

pub struct Measured {
    /// From the top. A step has no reading if it runs on workers, or as a part of its input.
    pub steps: Vec<(Arc<Entry>, Option<Reading>)>,
    pub steps_left_out: usize,
}

impl Profile {
    pub(super) fn new() -> Arc<Self> {
        let (plans, takes_key) = Default::default();
        Arc::new(Self { meter: Meter::new(None), plans, takes_key, is_listed: true.into() })
    }

    pub fn snapshot(&self) -> Snapshot {
        let Plans { kept, left_out, .. } = &*self.plans.lock();
        let plans = kept.iter().map(Outline::measured).collect();
        Snapshot { whole: self.meter.read(), plans, plans_left_out: *left_out }
    }

    /// Whether the request is a query to its user. `spark.sql(...).collect()` is two requests, of
    /// which one only checks the text, or only hands back the rows of the other.
    pub fn is_listed(&self) -> bool {
        self.is_listed.load(Ordering::Relaxed)
    }

    pub(super) fn unlist(&self) {
        self.is_listed.store(false, Ordering::Relaxed);
    }

    pub(super) fn note_call(&self, function: &str) {
        self.takes_key.fetch_or(function.contains("aes_"), Ordering::Relaxed);
    }

    /// The thread plans until this is dropped.
    pub(super) fn planning(&self) -> Entered {
        self.meter.enter(Some(Phase::Planning))
    }

    fn add(&self, top: &Step, meters: &metered::Meters) {
        let mut plans = self.plans.lock();
        // Such a plan only passes on what an earlier one has made, such as the text of `show()`.
        if top.is_local() && !plans.awaits_input && !plans.kept.is_empty() {
            return;
        }
        let above = std::mem::take(&mut plans.awaits_input).then(|| plans.kept.pop()).flatten();
        if plans.kept.len() >= MOST_PLANS {
            plans.kept.pop();
            plans.left_out += 1;
        }
        let mut outline = above.unwrap_or_default();
        outline.add(top, meters, self.takes_key.load(Ordering::Relaxed));
        plans.kept.push(outline);
    }
}

impl Resolver<'_> {
    /// The frame's plan, with a meter on each step.
    pub(super) fn metered(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        frame: &Frame,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(profile) = &self.job.profile else { return Ok(plan) };
        let top = self.steps(&plan, frame);
        let (plan, meters) = metered::attach(&plan, &top, &profile.meter)?;
        profile.add(&top, &meters);
        Ok(plan)
    }

    /// Until the result is dropped, the thread works for a step above the next plan that it runs.
    pub(super) fn writing(&self, title: &str, target: Option<&str>) -> Option<Entered> {
        let profile = self.job.profile.as_ref()?;
        let meter = Meter::new(Some(Arc::clone(&profile.meter)));
        let mut plans = profile.plans.lock();
        plans.kept.push(Outline::of_write(&Step::other(title).with(target), Arc::clone(&meter)));
        plans.awaits_input = true;
        Some(meter.enter(None))
    }
}
