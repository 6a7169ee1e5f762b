//! The steps at the foot of a plan: PostgreSQL's statements, files, and rows that the server holds.

use arrow::datatypes::SchemaRef;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::streaming::StreamingTableExec;
use itertools::Itertools;

use super::physical::{Described, Describer, Plan};
use super::reason::Reasons;
use super::step::{Detail, Kind, Step, counted, words};
use super::term::Term;
use crate::plan::reuse::ReuseExec;
use crate::{files, postgres};

/// Of more statements than this, the full form shows the first ones and the last.
const MOST_STATEMENTS: usize = 8;

impl Describer<'_> {
    pub(super) fn source(&self, node: &Plan) -> Described {
        if let Some(scan) = postgres::Summary::of(&**node) {
            return self.statement(&scan);
        }
        if let Some(reuse) = node.downcast_ref::<ReuseExec>() {
            return self.reused(reuse);
        }
        let schema = node.schema();
        let ids = || schema.fields().iter().map(|field| field.name());
        let in_memory = node.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
        let (step, columns) = if let Some(scan) = node.downcast_ref::<files::ScanExec>() {
            let columns = ids().map(|name| Term::named(name)).collect_vec();
            let (title, read, all) = scan.summary();
            let of = if read < all { format!("{read} of ") } else { String::new() };
            let remark = (all != 1 || read != 1).then(|| of + &counted(all, "file"));
            (Step { remark, ..Step::other(title).with(&columns) }, columns)
        } else if let Some(own) = in_memory.and_then(|it| it.downcast_ref::<MemorySourceConfig>()) {
            let rows = own.partitions().iter().flatten().map(|batch| batch.num_rows()).sum();
            let (step, columns) = self.held(&own.original_schema(), &schema);
            (Step { remark: Some(counted(rows, "row")), ..step }, columns)
        } else if let Some(own) = node.downcast_ref::<StreamingTableExec>()
            && let Some(first) = own.partitions().first()
        {
            self.held(first.schema(), &schema)
        } else {
            let title = match () {
                () if node.is::<EmptyExec>() => "No rows".to_owned(),
                () if node.is::<PlaceholderRowExec>() => "One row".to_owned(),
                () => words(node.name()),
            };
            (Step::other(title), ids().map(|id| self.names.column(id)).collect())
        };
        Described { step, columns, reasons: Reasons::default(), limit: None }
    }

    /// The part's steps are shown beneath its first use.
    fn reused(&self, node: &ReuseExec) -> Described {
        let (number, plan) = node.part();
        let (mut step, known) =
            (Step::other(format!("Part {number}")), self.parts.borrow().get(&number).cloned());
        step.remark =
            Some(if known.is_some() { "the same rows as above" } else { "computed once" }.into());
        let columns = known.unwrap_or_else(|| {
            let part = self.describe(&plan);
            step.inputs.push(part.step);
            self.parts.borrow_mut().insert(number, part.columns.clone());
            part.columns
        });
        Described { step, columns, reasons: Reasons::default(), limit: None }
    }

    /// The columns `read` of rows in memory or in a spill file.
    fn held(&self, whole: &SchemaRef, read: &SchemaRef) -> (Step, Vec<Term>) {
        let table = self.names.table(whole);
        let column = |name: &String| {
            let known = table.and_then(|table| table.columns.get(name));
            known.cloned().unwrap_or_else(|| Term::named(name))
        };
        let columns = read.fields().iter().map(|field| column(field.name())).collect_vec();
        let name = table.map_or("rows", |table| &table.name);
        let kind = if name == "rows" { Kind::LocalRows } else { Kind::Other };
        (Step::new(kind, table_title(name)).with(&columns), columns)
    }

    fn statement(&self, scan: &postgres::Summary) -> Described {
        let mut step = Step::other(format!("PostgreSQL {}", scan.address()));
        step.remark = Some(scan.split());
        match self.detail {
            Detail::Brief => step.statements.push(scan.statement()),
            Detail::Full => {
                step.statements = scan.statements(MOST_STATEMENTS);
                let rows = scan.estimated_rows().map(|rows| counted(rows, "row"));
                step.notes.extend(rows.map(|rows| format!("estimated at {rows}")));
            }
        }
        step.notes.extend(scan.notes().map(|note| format!("-- {note}")));
        let column = |name: &String| match scan.names_are_ids() {
            true => self.names.column(name),
            false => Term::named(name),
        };
        let columns = scan.columns().iter().map(column).collect();
        Described { step, columns, reasons: Reasons::of_scan(scan.unpushed()), limit: None }
    }
}

/// For the name that the resolver gave a table.
pub fn table_title(name: &str) -> String {
    match name {
        "postgres" => "PostgreSQL".to_owned(),
        "rows" => "Local rows".to_owned(),
        "cache" => "Cached rows".to_owned(),
        "observed" => "Observed rows".to_owned(),
        _ => {
            let mut letters = name.chars();
            letters
                .next()
                .map(|first| first.to_ascii_uppercase())
                .into_iter()
                .chain(letters)
                .collect()
        }
    }
}
