//! What a query has sent to PostgreSQL and how far its scans have come, for those who watch it.

use parking_lot::Mutex;

const MOST_STATEMENTS: usize = 16;
const LONGEST_STATEMENT: usize = 4096;

#[derive(Default)]
pub struct Report(Mutex<Totals>);

#[derive(Default)]
struct Totals {
    statements: Vec<String>,
    planned: usize,
    running: usize,
    done: usize,
    bytes: usize,
}

impl Report {
    /// The first distinct statements that moved the query's rows, each cut to a bounded length.
    pub fn statements(&self) -> Vec<String> {
        self.0.lock().statements.clone()
    }

    /// The scan statements that are done, planned in all, and running.
    pub fn progress(&self) -> (usize, usize, usize) {
        let Totals { planned, running, done, .. } = *self.0.lock();
        (done, planned.max(done + running), running)
    }

    /// The size of the rows that its scans have decoded.
    pub fn bytes_read(&self) -> usize {
        self.0.lock().bytes
    }

    pub fn note_bytes(&self, bytes: usize) {
        self.0.lock().bytes += bytes;
    }

    pub(in crate::postgres) fn note_statement(&self, sql: &str) {
        let (shown, rest) = sql.split_at(sql.floor_char_boundary(LONGEST_STATEMENT));
        let shown = format!("{shown}{}", if rest.is_empty() { "" } else { " ..." });
        let statements = &mut self.0.lock().statements;
        if statements.len() < MOST_STATEMENTS && !statements.contains(&shown) {
            statements.push(shown);
        }
    }

    pub(in crate::postgres) fn plan_tasks(&self, count: usize) {
        self.0.lock().planned += count;
    }

    /// The task runs until the guard is dropped.
    pub(in crate::postgres) fn start_task(&self, sql: &str) -> impl Send + use<'_> {
        self.note_statement(sql);
        self.0.lock().running += 1;
        scopeguard::guard(&self.0, |totals| {
            let mut totals = totals.lock();
            totals.running -= 1;
            totals.done += 1;
        })
    }
}
