//! Ending a write, and learning its outcome when the connection is lost during COMMIT.

use std::sync::Arc;
use std::time::Duration;

use crate::error::{Class, Error, Result};
use crate::postgres::Scope;
use crate::postgres::options::Login;
use crate::postgres::scope::Writer;
use crate::postgres::sql::Literal;

/// How long PostgreSQL is asked what became of a transaction.
const INQUIRY: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(200);
/// After a restart or a failover, another transaction may have the same id.
const INCARNATION: &str = "pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())";

pub async fn commit(scope: &Arc<Scope>, mut writer: Writer) -> Result<()> {
    // Deferred constraints are checked while a failure or an interrupt still means a rollback.
    let sql =
        format!("SET CONSTRAINTS ALL IMMEDIATE; SELECT pg_catalog.txid_current(), {INCARNATION}");
    let mut cells = writer.query(&sql).await?.into_iter().flatten().flatten();
    let (Some(id), Some(incarnation)) = (cells.next(), cells.next()) else {
        return Err(Error::internal("The transaction has no id."));
    };
    writer.set_query_timeout(None);
    scope.begin_commit();
    let cause = match writer.query("COMMIT").await {
        Ok(_) => return Ok(()),
        Err(refusal) if !writer.is_broken() => return Err(refusal),
        Err(cause) => cause,
    };
    let login = Arc::clone(writer.login());
    drop(writer);
    match tokio::time::timeout(INQUIRY, inquire(scope, &login, &id, &incarnation)).await {
        Ok(Some(true)) => Ok(()),
        Ok(Some(false)) => {
            Err(cause.map_message(|cause| format!("{cause} The write was rolled back.")))
        }
        Ok(None) | Err(_) => {
            let message = format!(
                "The outcome of COMMIT is unknown: the write is either whole or absent. Look at \
                 the table, or at txid_status({id}), before running it again. {}",
                cause.message()
            );
            Err(Error::plain(Class::Spark, message).with_sql_state("08007"))
        }
    }
}

/// Whether the transaction committed, if that can be known. It asks until it has an answer.
async fn inquire(
    scope: &Arc<Scope>,
    login: &Arc<Login>,
    id: &str,
    incarnation: &str,
) -> Option<bool> {
    let sql = format!(
        "SELECT pg_catalog.txid_status({}), {INCARNATION} = {}",
        Literal::text(id),
        Literal::text(incarnation)
    );
    loop {
        let rows = async { scope.writer(login).await?.query(&sql).await }.await;
        let cells: Vec<_> = rows.iter().flatten().flatten().map(Option::as_deref).collect();
        match cells.as_slice() {
            [Some("committed"), Some("t")] => return Some(true),
            [Some("aborted"), Some("t")] => return Some(false),
            [_, Some("f")] => return None,
            _ => tokio::time::sleep(PAUSE).await,
        }
    }
}
