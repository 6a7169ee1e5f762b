//! Statements, asked for as queries or as updates. Either way takes any statement.

use std::sync::atomic::Ordering::Relaxed;

use arrow::datatypes::Schema;
use arrow_flight::sql::TicketStatementQuery;
use futures::TryStreamExt;
use prost::Message;
use sparkgres_proto as pb;

use super::client::Client;
use super::rows::{self, Messages};
use super::stash;
use crate::connect::decode_message;
use crate::error::Result;
use crate::plan::{Bound, Effect};

/// A statement with an effect runs now, and its ticket holds only its result. So it runs exactly
/// once, whether the ticket is redeemed twice or never.
pub async fn query(client: &Client, bound: Bound) -> Result<(Schema, TicketStatementQuery)> {
    let relation = match bound.effect(client.switches()?)? {
        Effect::Nothing => bound.relation()?,
        effect => carry_out(client, bound, effect).await?.0,
    };
    let ticket = TicketStatementQuery { statement_handle: stash::shrink(relation.encode_to_vec()) };
    Ok((describe(client, relation).await?, ticket))
}

pub fn redeem(client: &Client, ticket: TicketStatementQuery) -> Result<Messages> {
    Ok(rows::of_relation(client, decode_message(stash::expand(ticket.statement_handle)?)?))
}

/// Returns how many rows were written.
pub async fn update(client: &Client, bound: Bound) -> Result<u64> {
    if bound.is_empty() {
        return Ok(0);
    }
    match bound.effect(client.switches()?)? {
        Effect::Nothing => {
            let mut messages = rows::of_relation(client, bound.relation()?);
            while messages.try_next().await?.is_some() {}
            Ok(0)
        }
        effect => Ok(carry_out(client, bound, effect).await?.1),
    }
}

/// Runs nothing. A statement with an effect has no columns, which tells JDBC that it is an update.
pub async fn schema(client: &Client, bound: &Bound) -> Result<Schema> {
    match bound.effect(client.switches()?)? {
        Effect::Nothing => describe(client, bound.relation()?).await,
        _ => Ok(Schema::empty()),
    }
}

async fn describe(client: &Client, relation: pb::Relation) -> Result<Schema> {
    client
        .analyze(|job| async move { Ok(rows::schema(&job, &job.describe(relation).await?)) })
        .await
}

async fn carry_out(client: &Client, bound: Bound, effect: Effect) -> Result<(pb::Relation, u64)> {
    if effect == Effect::Session {
        client.keep_session()?;
    }
    let outcome = client.run(|job, _| async move {
        let result = job.carry_out(bound).await?;
        Ok((result, job.rows_written.load(Relaxed)))
    });
    outcome.await
}
