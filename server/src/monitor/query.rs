//! The page of one query: where its time went, and its plan with each step's figures.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::activity::Report;
use super::html::{self, Refresh, code, escaped, number, percent, seconds, section, style_of};
use crate::meter::{Phase, Reading};
use crate::plan::{Branch, Entry, Measured};

/// A deeper step is indented no further.
const MOST_LEVELS: usize = 30;
/// These are in the legend even when they took no time.
const USUAL: [Phase; 4] = [Phase::Computing, Phase::Postgres, Phase::Connection, Phase::Client];

pub fn render(report: &Report, refresh: Refresh) -> String {
    let Report { id, profile, time, .. } = report;
    let figures = html::figures(&[
        ("State", report.outcome.unwrap_or("running").to_owned()),
        ("User", format!(r#"<span class="user">{}</span>"#, escaped(&report.user))),
        ("Started (UTC)", report.started.format("%Y-%m-%d %H:%M:%S").to_string()),
        ("Time", seconds(*time)),
        ("Rows", html::grouped(report.rows)),
        ("Spilled", html::size(profile.whole.spilled_bytes)),
    ]);
    let mut body = vec![figures];
    body.extend(report.spark_sql.iter().map(|text| section("sql", "SQL", &code("spark", text))));
    body.extend(report.error.iter().map(|text| section("error", "Error", &code("error", text))));
    body.push(section("time", "Where the time went", &breakdown(report)));
    let mut plans = profile.plans.iter().map(|plan| steps(plan, *time)).collect_vec();
    if profile.plans_left_out > 0 {
        let note =
            format!("Plans that ran in between, and are not shown: {}.", profile.plans_left_out);
        plans.insert(plans.len().saturating_sub(1), aside(&note));
    }
    body.push(match (plans.len(), report.outcome) {
        (0, None) => section("plan", "Plan", &aside("It has no plan yet.")),
        (0, _) => section("plan", "Plan", &aside("It ran no plan.")),
        (1, _) => section("plan", "Plan", &plans[0]),
        _ => section("plan", "Plans, in the order that they ran", &plans.join("\n")),
    });
    if !report.statements.is_empty() {
        let sent = report.statements.iter().map(|text| code("postgres", text)).join("");
        let summary = "<summary>The first statements that it sent to PostgreSQL</summary>";
        body.push(format!(r#"<details id="statements">{summary}{sent}</details>"#));
    }
    let header = format!(r#"<h1><a href="..">sparkgres</a></h1><span>Query {id}</span>"#);
    html::document(
        &header,
        if report.outcome.is_some() { Refresh::Needless } else { refresh },
        &body,
    )
}

fn aside(text: &str) -> String {
    format!(r#"<p class="none">{text}</p>"#)
}

/// The longest phase in words, and then all phases as a bar.
fn breakdown(report: &Report) -> String {
    let (whole, time) = (&report.profile.whole, report.time);
    let is_shown = |phase: &Phase| USUAL.contains(phase) || !whole.time_in(*phase).is_zero();
    let other = time.saturating_sub(whole.time());
    let longest = Phase::ALL.into_iter().max_by_key(|phase| whole.time_in(*phase));
    let longest = longest.filter(|phase| whole.time_in(*phase) > other);
    let verdict = longest.map(|phase| verdict(report, phase));
    let key = |(class, name): (&str, &str), time: Duration| {
        format!(r#"<li><i class="{class}"></i>{name} <b>{}</b></li>"#, seconds(time))
    };
    let keys = Phase::ALL.into_iter().rev().filter(is_shown);
    let keys = keys.map(|phase| key(style_of(phase), whole.time_in(phase)));
    let keys = keys.chain([key(("other", "Other"), other)]).join("");
    format!(
        r#"{}{}<ul class="legend">{keys}</ul>"#,
        verdict.unwrap_or_default(),
        html::bar(whole, time)
    )
}

/// Names the step that has more than half of the phase's time, if one has.
fn verdict(report: &Report, phase: Phase) -> String {
    let time = report.profile.whole.time_in(phase);
    let steps = report.profile.plans.iter().flat_map(|plan| &plan.steps);
    let times = steps.filter_map(|(step, own)| Some((step, own.as_ref()?.time_in(phase))));
    let chief = times.max_by_key(|(_, own)| *own).filter(|(_, own)| *own * 2 > time);
    let place = chief.map_or(String::new(), |(step, _)| {
        format!(", most of it in the step <code>{}</code>", escaped(&step.heading))
    });
    let (name, share) = (style_of(phase).1, percent(time, report.time));
    format!(r#"<p class="verdict"><b>{name}</b> took {share:.0}% of the time{place}.</p>"#)
}

fn steps(plan: &Measured, whole: Duration) -> String {
    let columns = [
        ("Step", "wide"),
        ("Rows", "number"),
        ("Bytes", "number"),
        ("Spilled", "number"),
        ("Time", "number"),
        ("", "share"),
    ];
    let row = |(at, (step, reading)): (usize, &(Arc<Entry>, Option<Reading>))| {
        let next = plan.steps.get(at + 1);
        let has_inputs = next.is_some_and(|(next, _)| next.branches.len() > step.branches.len());
        let cells = reading.as_ref().map_or_else(|| "<td></td>".repeat(5), |it| cells(it, whole));
        let text = words(step, reading.and_then(|reading| reading.event), has_inputs);
        format!(r#"<td class="wide"><div class="step">{}{text}</div></td>{cells}"#, tree(step))
    };
    let table = html::table(&columns, &plan.steps.iter().enumerate().map(row).collect_vec());
    match plan.steps_left_out {
        0 => table,
        count => table + &aside(&format!("Steps that are not shown: {count}.")),
    }
}

/// The lines to the left of a step.
fn tree(step: &Entry) -> String {
    let branches = &step.branches[step.branches.len().saturating_sub(MOST_LEVELS)..];
    let line = |(at, branch): (usize, &Branch)| match (at + 1 == branches.len(), branch) {
        (true, Branch::More) => r#"<i class="down across"></i>"#,
        (true, Branch::Last) => r#"<i class="across"></i>"#,
        (false, Branch::More) => r#"<i class="down"></i>"#,
        (false, Branch::Last) => "<i></i>",
    };
    branches.iter().enumerate().map(line).collect()
}

fn words(step: &Entry, event: Option<&str>, has_inputs: bool) -> String {
    let small = |text: &String| format!("<small>{}</small>", escaped(text));
    let mut details = (step.remark.iter().map(small))
        .chain(step.statements.iter().map(|text| code("postgres", text)))
        .chain(step.notes.iter().map(small))
        .chain(event.map(|text| code("error", text)));
    let class = if has_inputs { "details down" } else { "details" };
    format!(
        r#"<div><b>{}</b><div class="{class}">{}</div></div>"#,
        escaped(&step.heading),
        details.join("")
    )
}

fn cells(reading: &Reading, whole: Duration) -> String {
    let spilled = Some(reading.spilled_bytes).filter(|bytes| *bytes > 0).map(html::size);
    let figures = [
        html::grouped(reading.rows as u64),
        html::size(reading.bytes),
        spilled.unwrap_or_default(),
        seconds(reading.time()),
    ];
    format!(
        r#"{}<td class="share">{}</td>"#,
        figures.map(number).concat(),
        html::bar(reading, whole)
    )
}
