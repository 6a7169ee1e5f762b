//! The status page: the pools, and the list of queries.

use itertools::Itertools;

use super::Monitor;
use super::activity::Report;
use super::html::{self, Refresh, code, escaped, number, section, table};

/// Of a query's statements. Its own page has more.
const MOST_STATEMENTS: usize = 3;

pub fn render(monitor: &Monitor, refresh: Refresh) -> String {
    let Monitor { engine, activity, sessions } = monitor;
    let (running, recent) = activity.reports();
    let [used, limit] = [engine.memory.used(), engine.memory.limit].map(html::size);
    let figures = html::figures(&[
        ("State", if activity.is_draining() { "draining" } else { "serving" }.to_owned()),
        ("Sessions", sessions().to_string()),
        ("Running queries", running.len().to_string()),
        ("Memory", format!("{used} of {limit}")),
    ]);
    let pools = engine.databases.status().into_iter().map(|pool| {
        let counts = [pool.open, pool.busy, pool.waiting, pool.cap].map(number).concat();
        format!(r#"<td class="wide">{}</td>{counts}"#, escaped(&pool.database))
    });
    let pool_columns = [
        ("Database", "wide"),
        ("Open", "number"),
        ("Busy", "number"),
        ("Waiting", "number"),
        ("Limit", "number"),
    ];
    let header = format!("<h1>sparkgres</h1><span>{}</span>", env!("CARGO_PKG_VERSION"));
    let body = [
        figures,
        section("pools", "Connection pools", &table(&pool_columns, &pools.collect_vec())),
        section("running", "Running queries", &queries(running.iter())),
        section("recent", "Recent queries", &queries(recent.iter().map(|report| &**report))),
    ];
    html::document(&header, refresh, &body)
}

fn queries<'a>(reports: impl Iterator<Item = &'a Report>) -> String {
    let columns = [
        ("Started (UTC)", ""),
        ("User", ""),
        ("Time", "number"),
        ("Rows", "number"),
        ("SQL", "wide"),
    ];
    table(&columns, &reports.map(row).collect_vec())
}

fn row(report: &Report) -> String {
    // The statements of a scan's ranges differ only in their bounds.
    let without_range = |text: &&String| {
        let before_pages = text.split(r#""ctid" "#).next().unwrap_or(text);
        before_pages.replace(|c: char| c.is_ascii_digit(), "")
    };
    let statements = report.statements.iter().unique_by(without_range).take(MOST_STATEMENTS);
    let mut texts = (report.spark_sql.iter().map(|text| code("spark", text)))
        .chain(statements.map(|text| code("postgres", text)))
        .chain(report.error.iter().map(|text| code("error", text)));
    let (id, time) = (report.id, html::seconds(report.time));
    format!(
        r#"<td><a href="queries/{id}">{}</a></td><td><span class="user">{}</span></td>{}{}<td class="wide">{}<small>{id}</small></td>"#,
        report.started.format("%Y-%m-%d %H:%M:%S"),
        escaped(&report.user),
        number(time + &html::bar(&report.profile.whole, report.time)),
        number(html::grouped(report.rows)),
        texts.join(""),
    )
}
