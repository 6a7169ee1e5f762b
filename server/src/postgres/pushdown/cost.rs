//! Whether pushing pays: one statement on one connection, against parallel scans and the engine.
//! Both are reckoned in the units of PostgreSQL's planner, from its estimates.

use itertools::Itertools;

use super::model::Estimate;
use super::part::{Part, Pushed};
use crate::error::{Error, Result};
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
/// The same for each key of a row that is grouped by hashing, once there are `MANY_GROUPS`.
const HASHED_KEY: f64 = 0.08;
/// So many groups do not fit in a processor's cache.
const MANY_GROUPS: f64 = 10_000.0;
/// The processes that PostgreSQL gives a query by default.
const WORKERS: f64 = 3.0;
/// The share of the work that parallel workers repeat which is taken to delay the statement.
const REPEATED: f64 = 0.5;
/// The planner prices reading by index for a cold disk, so its figures for such plans run high.
const BENEFIT_OF_DOUBT: f64 = 1.5;

/// A statement sends fewer bytes and may meet a faster machine, so it wins unless it is this much dearer.
const PREFERENCE: f64 = 1.15;
/// PostgreSQL knows more of its indexes than the model does.
const PREFERENCE_BY_INDEX: f64 = 2.5;
/// A statement that costs less than this share of its scans does not read the tables whole.
const BY_INDEX: f64 = 0.25;

/// The classes of SQLSTATE with which PostgreSQL turns down a statement that it cannot plan.
const REFUSALS: [&str; 4] = ["0A", "22", "42", "54"];

pub fn cannot_plan(error: &Error) -> bool {
    error.sql_state().is_some_and(|state| REFUSALS.iter().any(|class| state.starts_with(class)))
}

/// A statement that PostgreSQL's planner prefers to the scans.
pub struct Choice {
    pub position: usize,
    pub rows: usize,
    /// Whether it reads much of its tables, rather than a few rows by index.
    is_heavy: bool,
    pub is_slight: bool,
}

/// Why the model would rather have this step in the engine, above smaller statements.
pub fn objection(estimate: &Estimate, choice: &Choice) -> Option<String> {
    let [there, here] = [estimate.pushed(), estimate.kept].map(|work| work / 1e6);
    (there.is_finite()
        && there > here * if choice.is_heavy { PREFERENCE } else { PREFERENCE_BY_INDEX })
    .then(|| {
        format!("the engine is quicker, at an estimated {here:.2} s of work against {there:.2} s")
    })
}

fn transfer(plan: &Plan, select: &Select) -> f64 {
    plan.rows * (ROW + COLUMN * select.columns.len() as f64 + BYTE * plan.width)
}

/// Picks the cheapest of some statements for a part.
pub async fn choose(part: &Part, statements: &[&Select], threads: usize) -> Result<Pushed<Choice>> {
    let (scope, options) = (&part.source.scope, &part.source.options);
    let scans = part.leaves.iter().map(|leaf| &leaf.select);
    let selects = statements.iter().copied().chain(scans).collect_vec();
    let plans = match explain_all(&mut *scope.borrow(options).await?, &selects).await {
        Ok(plans) => plans.unwrap_or_default(),
        Err(error) => {
            return if cannot_plan(&error) {
                Ok(Err(error.message().to_owned()))
            } else {
                Err(error)
            };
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
    let crowded = plan.hashed_groups().map_or(0.0, |groups| (groups / MANY_GROUPS).min(1.0));
    let hashing = select.group_by.len() as f64 * crowded * HASHED_KEY;
    let each = part.work as f64 * NUMERIC_OPERATION + hashing;
    let computing = scanned * each / WORKERS.min(connections);
    let planned = plan.cost + transfer(plan, select);
    let there = planned + computing;
    let fetching = |(scan, select): &(&Plan, &Select)| {
        scan.cost + (transfer(scan, select) + scan.rows * ENGINE_ROW) / connections
    };
    let here = scans.iter().map(fetching).sum::<f64>() + plan.rows * ENGINE_ROW;
    let scanning: f64 = scans.iter().map(|(scan, _)| scan.cost).sum();
    let (is_slight, is_heavy) = (there <= SLIGHT, there > scanning * BY_INDEX);
    Ok(match is_slight || planned / BENEFIT_OF_DOUBT + computing <= here {
        true => Ok(Choice { position, rows: plan.rows as usize, is_heavy, is_slight }),
        false => Err(format!("scanning is cheaper, at an estimated {here:.0} against {there:.0}")),
    })
}
