//! Whether pushing pays: one statement on one connection, against parallel scans and the engine.
//! Both are reckoned in the units of PostgreSQL's planner, from its estimates.

use itertools::Itertools;

use super::part::{Part, Pushed};
use crate::error::Result;
use crate::postgres::catalog::{Plan, explain_all};
use crate::postgres::sql::Select;

/// Work below this takes milliseconds either way, and one statement has the fewest round trips.
const SLIGHT: f64 = 10_000.0;
/// Encoding, sending and decoding a row, and each of its columns and bytes.
const ROW: f64 = 0.06;
const COLUMN: f64 = 0.02;
const BYTE: f64 = 0.0005;
/// What the engine spends on a row that it joins or groups.
const ENGINE_ROW: f64 = 0.01;
/// What an operation on `numeric` values takes beyond the planner's price for any operator.
const NUMERIC_OPERATION: f64 = 0.03;
/// The processes that PostgreSQL gives a query by default.
const WORKERS: f64 = 3.0;
/// The share of the work that parallel workers repeat which is taken to delay the statement.
const REPEATED: f64 = 0.5;
/// The planner prices reading by index for a cold disk, so its figures for such plans run high.
const BENEFIT_OF_DOUBT: f64 = 1.5;

/// The classes of SQLSTATE with which PostgreSQL turns down a statement that it cannot plan.
const REFUSALS: [&str; 4] = ["0A", "22", "42", "54"];

fn transfer(plan: &Plan, select: &Select) -> f64 {
    plan.rows * (ROW + COLUMN * select.columns.len() as f64 + BYTE * plan.width)
}

/// Picks the cheapest of some statements for a part, and gives its position and estimated rows.
pub async fn choose(
    part: &Part,
    statements: &[&Select],
    threads: usize,
) -> Result<Pushed<(usize, usize)>> {
    let (scope, options) = (&part.source.scope, &part.source.options);
    let scans = part.leaves.iter().map(|leaf| &leaf.select);
    let selects = statements.iter().copied().chain(scans).collect_vec();
    let plans = match explain_all(&mut *scope.borrow(options).await?, &selects).await {
        Ok(plans) => plans.unwrap_or_default(),
        Err(error) => {
            let state = error.sql_state().unwrap_or_default();
            let refused = REFUSALS.iter().any(|class| state.starts_with(class));
            return if refused { Ok(Err(error.message().to_owned())) } else { Err(error) };
        }
    };
    let priced = plans.iter().zip(selects).collect_vec();
    let (pushed, scans) = priced.split_at(statements.len().min(priced.len()));
    let price = |plan: &Plan| plan.cost + REPEATED * plan.repeated_cost();
    let best = pushed.iter().enumerate().min_by(|a, b| price(a.1.0).total_cmp(&price(b.1.0)));
    let Some((position, (plan, select))) = best else {
        return Ok(Err("PostgreSQL's plan for it is too deep to judge".to_owned()));
    };

    let connections = options.max_connections.unwrap_or(threads).min(scope.connection_cap());
    let connections = connections.max(1) as f64;
    let scanned = match scans {
        [(only, _)] => only.rows,
        _ => 0.0,
    };
    let computing = scanned * part.work as f64 * NUMERIC_OPERATION / WORKERS.min(connections);
    let planned = plan.cost + transfer(plan, select);
    let there = planned + computing;
    let fetching = |(scan, select): &(&Plan, &Select)| {
        scan.cost + (transfer(scan, select) + scan.rows * ENGINE_ROW) / connections
    };
    let here = scans.iter().map(fetching).sum::<f64>() + plan.rows * ENGINE_ROW;
    Ok(match there <= SLIGHT || planned / BENEFIT_OF_DOUBT + computing <= here {
        true => Ok((position, plan.rows as usize)),
        false => Err(format!("scanning is cheaper, at an estimated {here:.0} against {there:.0}")),
    })
}
