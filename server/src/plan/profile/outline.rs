//! A plan's steps as a list of bounded size, in words that anybody with the token may read.

use std::sync::Arc;

use super::Measured;
use super::metered::Meters;
use crate::error::redact;
use crate::meter::{Meter, Reading};
use crate::plan::explain::{Detail, Step, cut, without_secrets};

const MOST_BYTES: usize = 64 << 10;
/// Of a statement or a note.
const LONGEST_TEXT: usize = 4000;
/// About what a step takes beside its text.
const BYTES_PER_STEP: usize = 300;

/// A line of the tree, between a step and one of those above it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Branch {
    /// It goes on down, to another input.
    More,
    Last,
}

pub struct Entry {
    /// One for each step above, from the top.
    pub branches: Vec<Branch>,
    pub heading: String,
    pub remark: Option<String>,
    pub statements: Vec<String>,
    pub notes: Vec<String>,
}

#[derive(Default)]
pub struct Outline {
    steps: Vec<(Arc<Entry>, Option<Arc<Meter>>)>,
    bytes: usize,
    left_out: usize,
    is_write: bool,
}

impl Entry {
    fn new(step: &Step, branches: &[Branch], hides_values: bool) -> Self {
        let shown = |text: &String| cut(without_secrets(text), LONGEST_TEXT);
        let branches = branches.to_vec();
        if hides_values {
            let clauses = [" by ", " on ", " of "].iter().filter_map(|word| step.title.find(word));
            let title = &step.title[..clauses.min().unwrap_or(step.title.len())];
            let (heading, (remark, statements, notes)) =
                (without_secrets(title), Default::default());
            return Self { branches, heading, remark, statements, notes };
        }
        Self {
            branches,
            heading: step.heading(Detail::Brief),
            remark: step.remark.as_ref().map(shown),
            statements: step
                .statements
                .iter()
                .map(|it| shown(&redact::sql(it).into_owned()))
                .collect(),
            notes: step.notes.iter().map(shown).collect(),
        }
    }

    fn bytes(&self) -> usize {
        let texts = self.remark.iter().chain(&self.statements).chain(&self.notes);
        BYTES_PER_STEP
            + self.branches.len()
            + self.heading.len()
            + texts.map(String::len).sum::<usize>()
    }
}

impl Outline {
    pub fn of_write(step: &Step, meter: Arc<Meter>) -> Self {
        let steps = vec![(Arc::new(Entry::new(step, &[], false)), Some(meter))];
        Self { steps, is_write: true, ..Self::default() }
    }

    /// Adds a plan, beneath the write if there is one.
    pub fn add(&mut self, top: &Step, meters: &Meters, hides_values: bool) {
        let mut branches = Vec::from_iter(self.is_write.then_some(Branch::Last));
        self.add_step(top, &mut branches, meters, hides_values);
    }

    #[recursive::recursive]
    fn add_step(&mut self, step: &Step, branches: &mut Vec<Branch>, meters: &Meters, hides: bool) {
        if self.bytes < MOST_BYTES {
            let entry = Entry::new(step, branches, hides);
            self.bytes += entry.bytes();
            let meter = step.node.and_then(|node| meters.get(&node)).cloned();
            self.steps.push((Arc::new(entry), meter));
        } else {
            self.left_out += 1;
        }
        for (at, input) in step.inputs.iter().enumerate() {
            branches.push(if at + 1 < step.inputs.len() { Branch::More } else { Branch::Last });
            self.add_step(input, branches, meters, hides);
            branches.pop();
        }
    }

    pub fn measured(&self) -> Measured {
        let read = |(entry, meter): &(Arc<Entry>, Option<Arc<Meter>>)| {
            (Arc::clone(entry), meter.as_ref().map(|meter| meter.read()))
        };
        let mut steps: Vec<(_, Option<Reading>)> = self.steps.iter().map(read).collect();
        // A write has the rows that its input has given it.
        if let ([(_, Some(write)), below @ ..], true) = (&mut steps[..], self.is_write)
            && let Some(input) = below.iter().find_map(|(_, reading)| *reading)
        {
            (write.rows, write.bytes) = (input.rows, input.bytes);
        }
        Measured { steps, steps_left_out: self.left_out }
    }
}
