//! One step of a plan in words, and a tree of them as text.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;
use itertools::Itertools;

use crate::error::redact;

/// A remark follows a heading of up to this width on its line, and otherwise has the next.
const WIDEST_HEADING: usize = 64;
const GAP: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Brief,
    /// With shuffles, each step's columns, and the statement of each range.
    Full,
}

/// What a step does, as far as other steps' descriptions depend on it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Kind {
    Project,
    Filter,
    Join,
    PartialAggregate,
    Aggregate,
    Window,
    Sort,
    Limit,
    /// Rows that came with the request, or that planning has made.
    LocalRows,
    #[default]
    Other,
}

/// Tells the nodes of a physical plan apart, for as long as the plan lives.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId(usize);

impl NodeId {
    pub fn of(node: &Arc<dyn ExecutionPlan>) -> Self {
        Self(Arc::as_ptr(node).cast::<()>().addr())
    }
}

#[derive(Default)]
pub struct Step {
    /// The node whose rows are the step's.
    pub node: Option<NodeId>,
    pub kind: Kind,
    pub title: String,
    /// What it computes, tests or reads.
    pub items: Vec<String>,
    /// How it is split, or why it stays in the engine.
    pub remark: Option<String>,
    pub statements: Vec<String>,
    pub notes: Vec<String>,
    pub inputs: Vec<Step>,
}

impl Step {
    pub fn new(kind: Kind, title: impl Into<String>) -> Self {
        Self { kind, title: title.into(), ..Self::default() }
    }

    pub fn other(title: impl Into<String>) -> Self {
        Self::new(Kind::Other, title)
    }

    pub fn with(self, items: impl IntoIterator<Item: ToString>) -> Self {
        Self { items: items.into_iter().map(|item| item.to_string()).collect(), ..self }
    }

    pub fn is_local(&self) -> bool {
        self.kind == Kind::LocalRows
    }

    /// The title and the items, on one line.
    pub fn heading(&self, detail: Detail) -> String {
        let (most_items, most_bytes) = match detail {
            Detail::Brief => (12, 400),
            Detail::Full => (1000, 20_000),
        };
        let mut text = self.title.clone();
        if !self.items.is_empty() {
            text += &format!(": {}", listed(&self.items, most_items));
        }
        cut(without_secrets(&text).replace(char::is_control, " "), most_bytes)
    }

    pub fn text(&self, detail: Detail) -> String {
        let mut lines = Vec::new();
        self.draw(("", ""), detail, &mut lines);
        let width = |line: &Line| line.text.chars().count();
        let widths = lines.iter().filter(|line| line.remark.is_some()).map(width);
        let column = widths.max().unwrap_or(0) + GAP;
        let finished = |line: &Line| match &line.remark {
            Some(remark) => format!("{:column$}{remark}\n", line.text),
            None => format!("{}\n", line.text),
        };
        lines.iter().map(finished).collect()
    }

    /// The margins are those of its first line, and of all later ones.
    #[recursive::recursive]
    fn draw(&self, margins: (&str, &str), detail: Detail, lines: &mut Vec<Line>) {
        let (first, later) = margins;
        let text = format!("{first}{}", self.heading(detail));
        let mut remark = self.remark.as_deref().map(without_secrets);
        let fits = text.chars().count() <= WIDEST_HEADING;
        lines.push(Line { text, remark: remark.take_if(|_| fits) });
        let rule = if self.inputs.is_empty() { "  " } else { "│ " };
        for text in remark.iter().chain(&self.statements).chain(&self.notes) {
            let line = |text| Line { text: format!("{later}{rule}{text}"), remark: None };
            lines.extend(without_secrets(text).lines().map(|text| line(text.to_owned())));
        }
        for (at, input) in self.inputs.iter().enumerate() {
            let (branch, stem) =
                if at + 1 < self.inputs.len() { ("├─", "│ ") } else { ("└─", "  ") };
            input.draw((&format!("{later}{branch} "), &format!("{later}{stem} ")), detail, lines);
        }
    }
}

struct Line {
    text: String,
    remark: Option<String>,
}

pub fn without_secrets(text: &str) -> String {
    let text = redact::without_passwords(text);
    text.split('\n').map(|line| redact::without_keys(line.to_owned())).join("\n")
}

pub fn cut(mut text: String, most_bytes: usize) -> String {
    if text.len() > most_bytes {
        text.replace_range(text.floor_char_boundary(most_bytes).., "...");
    }
    text
}

pub fn listed(items: &[String], most: usize) -> String {
    match items.split_at_checked(most) {
        Some((shown, rest)) if rest.len() > 1 => {
            format!("{} and {} more", shown.join(", "), rest.len())
        }
        _ => items.join(", "),
    }
}

/// `1 file`, `2 files`
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A type's name as a title: `PartialSortExec` is `Partial sort`.
pub fn words(name: &str) -> String {
    let name = name.rsplit("::").next().unwrap_or(name);
    let mut title = String::new();
    for letter in name.strip_suffix("Exec").unwrap_or(name).chars() {
        match letter.is_uppercase() && !title.is_empty() {
            true => title.extend([' ', letter.to_ascii_lowercase()]),
            false => title.push(letter),
        }
    }
    title
}
