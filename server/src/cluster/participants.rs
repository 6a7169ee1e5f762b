//! The workers that have joined one fragment's snapshot. Their connections stay counted against
//! the cap until each has reported that it has closed them, or is lost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use futures::future::{BoxFuture, join_all};
use futures::stream::{self, BoxStream, FuturesUnordered};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::client::Grpc;
use tonic::codegen::http::HeaderMap;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::MetadataMap;
use tonic::{Code, Request, Status};
use uuid::Uuid;

use super::Workers;
use super::link::{Dialer, Peer, token_variable};
use super::protocol::{Json, Offer, RESERVE, Report, VERSION, lost, reason};
use crate::error::{Class, Error, Result};
use crate::postgres::{self, ScanExec, Scope, WorkerSlots};

/// How long a worker may take to open its first connections, and to close its last.
const JOIN_LIMIT: Duration = Duration::from_secs(10);
const LEAVE_LIMIT: Duration = Duration::from_secs(20);

type Batches = BoxStream<'static, Result<RecordBatch>>;
type Reservation = BoxFuture<'static, Result<Report>>;

pub struct Participants {
    pub id: u128,
    pub peers: Vec<Peer>,
    scope: Arc<Scope>,
    reservations: FuturesUnordered<Reservation>,
    /// Ends the reservations when it is dropped.
    end: DropGuard,
}

impl Participants {
    /// Up to `most` workers. One that does not join is left out.
    pub async fn gather(
        workers: &Workers,
        scope: &Arc<Scope>,
        scans: &[&ScanExec],
        most: usize,
    ) -> Result<Option<Self>> {
        let mut candidates = workers.candidates().await;
        if candidates.is_empty() {
            return Ok(None);
        }
        let Some(slots) =
            postgres::reserve_for_workers(scope, scans, candidates.len().min(most)).await?
        else {
            tracing::debug!("no connection is free for a worker");
            return Ok(None);
        };
        let (slots, id, end) =
            (Arc::new(slots), Uuid::new_v4().as_u128(), CancellationToken::new());
        let (scope, reservations) = (scope.clone(), FuturesUnordered::new());
        let mut participants =
            Self { id, peers: Vec::new(), scope, reservations, end: end.clone().drop_guard() };
        let mut places = slots.workers;
        while places > 0 && !candidates.is_empty() {
            let asked = candidates.split_off(candidates.len().saturating_sub(places));
            places -= asked.len();
            let answers =
                asked.iter().map(|peer| ask(workers, peer, id, &slots, end.child_token()));
            for (peer, answer) in asked.iter().zip(join_all(answers).await) {
                match answer {
                    Ok(reservation) => {
                        participants.peers.push(peer.clone());
                        participants.reservations.push(reservation);
                    }
                    Err(status) if status.code() == Code::Unauthenticated => {
                        return Err(wrong_token(peer));
                    }
                    // One that is only slow may yet connect, so its place is not given again.
                    Err(status) => places += usize::from(status.code() != Code::DeadlineExceeded),
                }
            }
        }
        Ok(Some(participants).filter(|participants| !participants.peers.is_empty()))
    }

    /// The rows end well only if every worker then reports that it saw its reservation through.
    pub fn vouch_for(self, rows: Batches) -> Batches {
        let vouched = stream::try_unfold((self, rows), |(mut participants, mut rows)| async move {
            let batch = tokio::select! {
                biased;
                Some(Err(error)) = participants.reservations.next() => return Err(error),
                batch = rows.try_next() => batch?,
            };
            if let Some(batch) = batch {
                return Ok(Some((batch, (participants, rows))));
            }
            let Self { scope, mut reservations, end, .. } = participants;
            drop(end);
            while let Some(report) = reservations.try_next().await? {
                scope.report.note_bytes(report.bytes);
            }
            Ok(None)
        });
        vouched.boxed()
    }
}

fn wrong_token(peer: &Peer) -> Error {
    let variable = token_variable();
    let message =
        format!("The worker {peer} refuses the server's token. Give both one {variable}.");
    Error::plain(Class::Spark, message).with_sql_state("28000")
}

/// Returns once the worker has joined.
async fn ask(
    workers: &Workers,
    peer: &Peer,
    id: u128,
    slots: &Arc<WorkerSlots>,
    end: CancellationToken,
) -> Result<Reservation, Status> {
    let (began, (tell, joined)) = (Instant::now(), oneshot::channel());
    let call = attend(workers.dialer.clone(), peer.clone(), id, slots.clone(), tell, end.clone());
    let given_up = end.clone().cancelled_owned().then(|()| sleep(LEAVE_LIMIT));
    let silent = || Status::deadline_exceeded("it does not answer");
    // It is a task of its own, so that the slots outlive a query that is dropped.
    let reservation = tokio::spawn(async move {
        tokio::select! {
            report = call => report,
            () = given_up => Err(silent()),
        }
    });
    let reservation =
        reservation.map(|end| end.unwrap_or_else(|error| Err(Status::from_error(error.into()))));
    let status = match timeout(JOIN_LIMIT, joined).await {
        Ok(Ok(())) => {
            let peer = peer.clone();
            return Ok(reservation
                .map(move |end| end.map_err(|e| lost(&peer, &reason(&e))))
                .boxed());
        }
        Ok(Err(_)) => reservation.await.err().unwrap_or_else(silent),
        Err(_) => silent(),
    };
    end.cancel();
    if !matches!(status.code(), Code::FailedPrecondition | Code::Unauthenticated) {
        workers.rest(peer, began.elapsed());
    }
    tracing::warn!(worker = %peer, cause = %reason(&status), "a worker is left out");
    Err(status)
}

async fn attend(
    dialer: Arc<Dialer>,
    peer: Peer,
    id: u128,
    slots: Arc<WorkerSlots>,
    joined: oneshot::Sender<()>,
    end: CancellationToken,
) -> Result<Report, Status> {
    let unreachable = |error: tonic::transport::Error| Status::from_error(error.into());
    let mut client = Grpc::new(dialer.channel(&peer).map_err(unreachable)?);
    client.ready().await.map_err(unreachable)?;
    let offer = Offer { version: VERSION.into(), id, access: slots.access.clone() };
    let open = stream::pending().take_until(end.cancelled_owned());
    let mut request = Request::new(stream::iter([offer]).chain(open));
    *request.metadata_mut() = MetadataMap::from_headers(dialer.signed(HeaderMap::new()));
    let (path, codec) = (PathAndQuery::from_static(RESERVE), Json::<Offer, Report>::default());
    let mut reports = client.streaming(request, path, codec).await?.into_inner();
    let _ = joined.send(());
    let report = reports.message().await?;
    drop(slots);
    report.ok_or_else(|| Status::aborted("it gave no report"))
}
