//! The status page. Whatever came from a client or a database passes [`escaped`].

use std::fmt::Display;

use datafusion::execution::memory_pool::human_readable_size;
use itertools::Itertools;

use super::Monitor;
use super::activity::Report;

const REFRESH_SECONDS: u32 = 5;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn render(monitor: &Monitor, is_paused: bool) -> String {
    let Monitor { engine, activity, sessions } = monitor;
    let (running, recent) = activity.reports();
    let (refresh, link) = match is_paused {
        true => (String::new(), r#"<a href=".">Resume</a>"#),
        false => (
            format!(r#"<meta http-equiv="refresh" content="{REFRESH_SECONDS}">"#),
            r#"<a href="?paused">Pause</a>"#,
        ),
    };
    let [used, limit] = [engine.memory.used(), engine.memory.limit].map(human_readable_size);
    let figures = [
        ("State", if activity.is_draining() { "draining" } else { "serving" }.to_owned()),
        ("Sessions", sessions().to_string()),
        ("Running queries", running.len().to_string()),
        ("Memory", format!("{used} of {limit}")),
    ];
    let figures =
        figures.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"));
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
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
{refresh}
<title>sparkgres</title>
<style>{style}</style>
</head>
<body>
<header><h1>sparkgres</h1><span>{version}</span>{link}</header>
<dl>{figures}</dl>
{pools}
{running}
{recent}
</body>
</html>
"#,
        style = include_str!("page.css"),
        version = env!("CARGO_PKG_VERSION"),
        figures = figures.concat(),
        pools = table("pools", "Connection pools", &pool_columns, pools.collect()),
        running = queries("running", "Running queries", &running),
        recent = queries("recent", "Recent queries", &recent),
    )
}

fn number(value: impl Display) -> String {
    format!(r#"<td class="number">{value}</td>"#)
}

fn queries(id: &str, title: &str, reports: &[Report]) -> String {
    let columns = [
        ("Started (UTC)", ""),
        ("User", ""),
        ("Time", "number"),
        ("Rows", "number"),
        ("SQL", "wide"),
    ];
    let row = |report: &Report| {
        let texts = (report.spark_sql.iter().map(|text| ("spark", text)))
            .chain(report.statements.iter().map(|text| ("postgres", text)))
            .chain(report.error.iter().map(|text| ("error", text)));
        let mut texts =
            texts.map(|(class, text)| format!(r#"<pre class="{class}">{}</pre>"#, escaped(text)));
        format!(
            r#"<td>{}</td><td><span class="user">{}</span></td>{}{}<td class="wide">{}<small>{}</small></td>"#,
            report.started.format("%Y-%m-%d %H:%M:%S"),
            escaped(&report.user),
            number(format_args!("{:.3} s", report.time.as_secs_f64())),
            number(report.rows),
            texts.join(""),
            report.id
        )
    };
    table(id, title, &columns, reports.iter().map(row).collect())
}

/// Each column is its heading and its class, and each row the markup of its cells.
fn table(id: &str, title: &str, columns: &[(&str, &str)], rows: Vec<String>) -> String {
    let heading = |(name, class): &(&str, &str)| format!(r#"<th class="{class}">{name}</th>"#);
    let body = match rows.is_empty() {
        true => r#"<p class="none">None.</p>"#.to_owned(),
        false => format!(
            "<table>\n<thead><tr>{}</tr></thead>\n<tbody>\n<tr>{}</tr>\n</tbody>\n</table>",
            columns.iter().map(heading).join(""),
            rows.join("</tr>\n<tr>")
        ),
    };
    format!("<section id=\"{id}\">\n<h2>{title}</h2>\n{body}\n</section>")
}
