//! The markup that the pages share. Whatever came from a client or a database passes [`escaped`].

use std::fmt::Display;
use std::time::Duration;

use datafusion::execution::memory_pool::human_readable_size;
use itertools::Itertools;

use crate::meter::{Phase, Reading};

const REFRESH_SECONDS: u32 = 5;

#[derive(Clone, Copy)]
pub enum Refresh {
    On,
    Paused,
    /// Nothing on the page can change.
    Needless,
}

pub fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn document(header: &str, refresh: Refresh, body: &[String]) -> String {
    let (refresh, link) = match refresh {
        Refresh::On => (
            format!(r#"<meta http-equiv="refresh" content="{REFRESH_SECONDS}">"#),
            r#"<a class="pause" href="?paused">Pause</a>"#,
        ),
        Refresh::Paused => (String::new(), r#"<a class="pause" href="?">Resume</a>"#),
        Refresh::Needless => (String::new(), ""),
    };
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
<header>{header}{link}</header>
{body}
</body>
</html>
"#,
        style = include_str!("page.css"),
        body = body.join("\n"),
    )
}

/// Each is a name, and the markup of its value.
pub fn figures(all: &[(&str, String)]) -> String {
    let figure =
        |(name, value): &(&str, String)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>");
    format!("<dl>{}</dl>", all.iter().map(figure).join(""))
}

pub fn section(id: &str, title: &str, body: &str) -> String {
    format!("<section id=\"{id}\">\n<h2>{title}</h2>\n{body}\n</section>")
}

/// Each column is its heading and its class, and each row the markup of its cells.
pub fn table(columns: &[(&str, &str)], rows: &[String]) -> String {
    let heading = |(name, class): &(&str, &str)| format!(r#"<th class="{class}">{name}</th>"#);
    match rows.is_empty() {
        true => r#"<p class="none">None.</p>"#.to_owned(),
        false => format!(
            "<table>\n<thead><tr>{}</tr></thead>\n<tbody>\n<tr>{}</tr>\n</tbody>\n</table>",
            columns.iter().map(heading).join(""),
            rows.join("</tr>\n<tr>")
        ),
    }
}

pub fn number(value: impl Display) -> String {
    format!(r#"<td class="number">{value}</td>"#)
}

pub fn code(class: &str, text: &str) -> String {
    format!(r#"<pre class="{class}">{}</pre>"#, escaped(text))
}

pub fn seconds(time: Duration) -> String {
    format!("{:.3} s", time.as_secs_f64())
}

pub fn size(bytes: usize) -> String {
    human_readable_size(bytes).replace(".0 B", " B")
}

/// With a comma between its thousands.
pub fn grouped(count: u64) -> String {
    let digits = count.to_string();
    digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).join(",")
}

/// The class that has its colour, and its name.
pub fn style_of(phase: Phase) -> (&'static str, &'static str) {
    match phase {
        Phase::Client => ("client", "Waiting for the client"),
        Phase::Computing => ("computing", "Computing"),
        Phase::Postgres => ("database", "Waiting for PostgreSQL"),
        Phase::Connection => ("connection", "Waiting for a connection"),
        Phase::Workers => ("workers", "Waiting for workers"),
        Phase::Planning => ("planning", "Planning"),
    }
}

pub fn percent(part: Duration, whole: Duration) -> f64 {
    (100.0 * part.as_secs_f64() / whole.as_secs_f64().max(f64::MIN_POSITIVE)).min(100.0)
}

/// A bar as wide as the `whole` time, with a stretch for each phase.
pub fn bar(reading: &Reading, whole: Duration) -> String {
    let stretch = |phase: Phase| {
        let (time, (class, name)) = (reading.time_in(phase), style_of(phase));
        let (width, title) = (percent(time, whole), format!("{name}: {}", seconds(time)));
        (width >= 0.05).then(|| {
            format!(r#"<i class="{class}" style="width:{width:.1}%" title="{title}"></i>"#)
        })
    };
    format!(
        r#"<div class="bar">{}</div>"#,
        Phase::ALL.into_iter().rev().filter_map(stretch).join("")
    )
}
