//! Metrics for Prometheus.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::Monitor;
use super::activity::Report;

/// What has been counted of the queries that have ended.
pub struct Totals {
    queries: Family<[(&'static str, &'static str); 1], Counter>,
    rows: Counter,
    seconds: Histogram,
}

impl Default for Totals {
    fn default() -> Self {
        let (queries, rows) = Default::default();
        let totals =
            Self { queries, rows, seconds: Histogram::new(exponential_buckets(0.004, 4.0, 10)) };
        // A series that begins at zero shows its first increase.
        for outcome in ["succeeded", "failed", "canceled", "refused"] {
            drop(totals.queries.get_or_create(&[("outcome", outcome)]));
        }
        totals
    }
}

impl Totals {
    pub fn count(&self, outcome: &'static str, report: &Report) {
        self.queries.get_or_create(&[("outcome", outcome)]).inc();
        self.rows.inc_by(report.rows);
        self.seconds.observe(report.time.as_secs_f64());
    }
}

pub fn render(monitor: &Monitor) -> String {
    let Monitor { engine, activity, sessions } = monitor;
    let (totals, memory) = (&activity.totals, &engine.memory);
    let mut registry = Registry::with_prefix("sparkgres");
    registry.register("queries", "Queries that have ended", totals.queries.clone());
    registry.register("query_seconds", "How long they took", totals.seconds.clone());
    registry.register("rows", "The rows that they sent or wrote", totals.rows.clone());
    let refusals = ConstCounter::new(memory.refusals());
    registry.register("memory_refusals", "Times that an operator had to spill or fail", refusals);
    for (name, help, value) in [
        ("running_queries", "Queries that are running", activity.running_count()),
        ("sessions", "Open sessions", sessions()),
        ("memory_bytes", "Memory held by operators, caches and uploads", memory.used()),
        ("memory_limit_bytes", "The most that they may hold", memory.limit),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }

    let connections = Family::<[(&str, String); 2], Gauge>::default();
    let waiting = Family::<[(&str, String); 1], Gauge>::default();
    for pool in engine.databases.status() {
        let database = ("database", pool.database);
        for (state, count) in [("busy", pool.busy), ("idle", pool.open.saturating_sub(pool.busy))] {
            connections
                .get_or_create(&[database.clone(), ("state", state.into())])
                .set(count as i64);
        }
        waiting.get_or_create(&[database]).set(pool.waiting as i64);
    }
    registry.register("connections", "Connections to PostgreSQL", connections);
    registry.register("waiting_queries", "Queries that wait for a connection", waiting);
    let mut text = String::new();
    encode(&mut text, &registry).map(|()| text).unwrap_or_default()
}
