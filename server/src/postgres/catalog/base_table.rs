//! The table beneath a view or query, by whose pages that can be read.
//!
//! A view has no `ctid`, so its definition is put in the place of its name. The reader's rights on
//! the table then stand in for the owner's. That gives the same rows if the reader may read both the
//! view and the table, the table has no row security, and the view is no security barrier.

use std::sync::Arc;

use itertools::Itertools;

use super::cell;
use super::estimate::unless_refused;
use crate::error::Result;
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Literal, Names, SingleTable};

const MOST_NESTED_VIEWS: usize = 8;
/// What [`definition`] gives for a relation that is no view, without row security and with it.
const OPEN: &str = "open";
const SECURED: &str = "secured";
/// PostgreSQL's own functions that are only `STABLE` because they depend on the session's settings,
/// which a query's connections share. Others, such as `now()`, differ from one to the next.
const SETTINGS_ONLY: &str = "'{array_to_json,array_to_string,concat,concat_ws,convert_from,\
    convert_to,date,date_part,date_trunc,extract,format,generate_series,json_build_array,\
    json_build_object,jsonb_build_array,jsonb_build_object,length,make_timestamptz,money,numeric,\
    overlaps,quote_literal,quote_nullable,row_to_json,time,timestamp,timestamptz,timezone,to_char,\
    to_date,to_json,to_jsonb,to_number,to_timestamp,to_tsvector}'";
/// Under other settings, a definition may not read back as the same constants.
const EXACT_TEXT: &str = "pg_catalog.current_setting('standard_conforming_strings') = 'on' \
    AND pg_catalog.current_setting('extra_float_digits')::int4 > 0 \
    AND pg_catalog.current_setting('DateStyle') LIKE 'ISO%'";

#[derive(Debug)]
pub struct BaseTable {
    /// The source, with its views expanded.
    pub query: SingleTable,
    /// SQL that gives the name of a view that is no longer as it was expanded, or of their table.
    pub views_check: Option<Arc<str>>,
}

/// `None` unless several connections would together get the rows that one does.
pub async fn base_table(
    connection: &mut Connection,
    mut query: SingleTable,
) -> Result<Option<BaseTable>> {
    let mut checks = Vec::new();
    for views in 0..=MOST_NESTED_VIEWS {
        let name = Literal::Text(query.relation());
        let (definition, varying) = (definition(&name), varying_functions(query.names()));
        let sql = format!("SELECT ({definition}) WHERE {EXACT_TEXT} AND NOT EXISTS ({varying})");
        let rows = unless_refused(connection, &sql).await?;
        let Some(found) = rows.first().and_then(|row| cell::<String>(row, 0)) else { break };
        let expected = Literal::text(&*found);
        checks.push(format!("SELECT {name} WHERE ({definition}) IS DISTINCT FROM {expected}"));
        query = match found.as_str() {
            OPEN | SECURED if views == 0 => {
                return Ok(Some(BaseTable { query, views_check: None }));
            }
            OPEN => {
                return Ok(Some(BaseTable { query, views_check: Some(checks.join("; ").into()) }));
            }
            SECURED => break,
            view => match query.expanded(view) {
                Some(expanded) => expanded,
                None => break,
            },
        };
    }
    Ok(None)
}

/// SQL for the text of a view, or NULL if it is a security barrier.
fn definition(name: &Literal) -> String {
    format!(
        "SELECT CASE WHEN reloptions::text ~ 'security_barrier=(?!false)' THEN NULL \
         WHEN relkind = 'v' THEN pg_catalog.pg_get_viewdef(oid) \
         WHEN relrowsecurity OR pg_catalog.row_security_active(oid) THEN '{SECURED}' \
         ELSE '{OPEN}' END FROM pg_catalog.pg_class WHERE oid = pg_catalog.to_regclass({name})"
    )
}

/// SQL for the functions that the query may call, and whose result may depend on the connection.
/// Numbers below 16384 are PostgreSQL's own, and languages 12 and 13 are compiled. The text does not
/// show which operators and casts are used, so all count.
fn varying_functions(Names { called, qualified }: Names) -> String {
    let [called, qualified] = [called, qualified].map(|names| {
        let names = names.into_iter().unique().map(Literal::Text).join(", ");
        format!("proname = ANY (ARRAY[{names}]::pg_catalog.name[])")
    });
    format!(
        "SELECT FROM pg_catalog.pg_proc WHERE provolatile <> 'i' AND CASE WHEN oid < 16384 \
         THEN {called} AND (provolatile = 'v' OR proname <> ALL ({SETTINGS_ONLY})) \
         ELSE {called} OR {qualified} AND pronargs > 0 \
         OR (provolatile = 'v' OR prolang NOT IN (12, 13)) AND oid IN (\
         SELECT castfunc FROM pg_catalog.pg_cast UNION ALL \
         SELECT oprcode::oid FROM pg_catalog.pg_operator) END"
    )
}
