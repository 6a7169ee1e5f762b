//! Spark's progress messages, which move PySpark's progress bar and call its handlers.
//!
//! A query is one stage. Its tasks are the statements that its scans send to PostgreSQL, and one
//! more for all that follows them, so that the bar is never full before the end.

use std::time::Duration;

use sparkgres_proto::execute_plan_response::ExecutionProgress;
use sparkgres_proto::execute_plan_response::execution_progress::StageInfo;
use tokio::time::{Instant, sleep_until};

use crate::plan::{Config, Job};

const INTERVAL: &str = "spark.connect.progress.reportInterval";
const DEFAULT_INTERVAL: Duration = Duration::from_secs(2);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

pub struct Ticker {
    job: Job,
    /// Zero turns the messages off.
    interval: Duration,
    last: Instant,
    has_ticked: bool,
}

impl Ticker {
    pub fn new(job: &Job, config: &Config) -> Self {
        let interval = config.get(INTERVAL).and_then(|text| duration(&text));
        let interval = interval.unwrap_or(DEFAULT_INTERVAL);
        Self { job: job.clone(), interval, last: Instant::now(), has_ticked: false }
    }

    /// Waits until a message is due. Nothing is lost if the wait is dropped.
    pub async fn next(&mut self) -> ExecutionProgress {
        if self.interval.is_zero() {
            return std::future::pending().await;
        }
        sleep_until(self.last + self.interval.max(SHORTEST_INTERVAL)).await;
        (self.last, self.has_ticked) = (Instant::now(), true);
        self.message(false)
    }

    /// The message that fills the bar, if there has been a bar.
    pub fn last(&self) -> Option<ExecutionProgress> {
        self.has_ticked.then(|| self.message(true))
    }

    fn message(&self, done: bool) -> ExecutionProgress {
        let (completed, planned, running) = self.job.scope.report.progress();
        let num_tasks = planned as i64 + 1;
        let stage = StageInfo {
            stage_id: 0,
            num_tasks,
            num_completed_tasks: if done { num_tasks } else { completed as i64 },
            input_bytes_read: self.job.scope.report.bytes_read() as i64,
            done,
        };
        let num_inflight_tasks = if done { 0 } else { (running as i64).max(1) };
        ExecutionProgress { stages: vec![stage], num_inflight_tasks }
    }
}

/// A time as Spark's settings give one. With no unit it is in milliseconds.
fn duration(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_lowercase();
    let (count, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let millis = match unit {
        "" | "ms" => 1,
        "s" => 1000,
        "m" | "min" => 60_000,
        "h" => 3_600_000,
        _ => return None,
    };
    Some(Duration::from_millis(millis) * count.parse::<u32>().ok()?)
}
