//! Connections that workers open for a query. The server keeps the connection that holds the
//! snapshot, and takes a slot of its cap for each connection that a worker may open.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::snapshot::{Snapshot, Snapshots};
use super::{Scope, stall};
use crate::error::Result;
use crate::postgres::gauge::Counted;
use crate::postgres::options::{Login, ReadOptions};
use crate::postgres::pool::{Databases, Need, Slot};
use crate::spark::settings::Settings;

/// A loan is not given back for those who come to wait, so it leaves them this part of the cap.
const UNLENT_PART: usize = 4;

/// To be dropped once the workers have closed their connections.
pub struct Loan {
    pub terms: Terms,
    /// How many workers may connect on these terms.
    pub workers: usize,
    _slots: Vec<(Slot, Counted)>,
    /// Its connections are the query's too.
    _watched: Vec<Counted>,
    _reading: TaskTrackerToken,
}

/// What one worker may open.
#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    /// The query's name in `pg_stat_activity`.
    pub label: String,
    /// To each database.
    connections: NonZeroUsize,
    logins: Vec<Entry>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    #[serde(with = "crate::serialization::shared")]
    login: Arc<Login>,
    snapshot: Snapshot,
}

impl Scope {
    /// Up to `wanted` connections for each of up to `workers`, as far as slots are free now.
    pub(in crate::postgres) async fn lend(
        self: &Arc<Self>,
        sources: &[&ReadOptions],
        workers: usize,
        wanted: usize,
    ) -> Result<Option<Loan>> {
        let (mut logins, mut shares) = (Vec::<Entry>::new(), Vec::new());
        for options in sources {
            if logins.iter().all(|entry| entry.login != options.login) {
                let share = self.share(&self.database(&options.login).await?).await;
                if share.shared_snapshot(&options.login).is_none() {
                    drop(self.lease(options).await?);
                }
                let Some(Some(snapshot)) = share.shared_snapshot(&options.login) else {
                    return Ok(None);
                };
                logins.push(Entry { login: Arc::clone(&options.login), snapshot });
                shares.push(share);
            }
        }
        shares.sort_by_key(Arc::as_ptr);
        let (counts, shares): (Vec<_>, Vec<_>) =
            shares.into_iter().dedup_by_with_count(Arc::ptr_eq).unzip();
        let databases = shares.iter().map(|share| &share.database).collect_vec();
        // A worker keeps a connection for each login.
        let least = counts.into_iter().max().unwrap_or(1);
        let free = databases.iter().map(|database| database.free_slots()).min().unwrap_or(0);
        let room = free.saturating_sub(self.connection_cap() / UNLENT_PART);
        let workers = workers.min(room / least);
        let each = room.checked_div(workers).map(|each| each.min(wanted.max(least)));
        let Some(connections) = each.and_then(NonZeroUsize::new) else { return Ok(None) };
        let mut slots = Vec::new();
        for database in &databases {
            for _ in 0..workers * connections.get() {
                let Some(slot) = database.lend().await else { return Ok(None) };
                slots.push(slot);
            }
        }
        let terms = Terms { label: self.label.clone(), connections, logins };
        let _watched = shares.iter().map(|share| share.watch.open.enter()).collect();
        Ok(Some(Loan {
            terms,
            workers,
            _slots: slots,
            _watched,
            _reading: self.transactions.token(),
        }))
    }

    /// Keeps the snapshot, as a running scan does, until it is dropped.
    pub fn keep_snapshot(&self) -> impl Send + use<> {
        self.flow.reading.enter()
    }

    /// A worker's scope. It has a pool of its own, so that no connection outlasts the loan.
    pub fn on_loan(terms: &Terms, cancel: CancellationToken) -> Arc<Self> {
        let databases = Databases::new(terms.connections);
        let scope = Self::new(databases, Settings::default(), terms.label.clone(), cancel);
        scope.on_worker.store(true, Ordering::SeqCst);
        scope
    }

    /// Opens a connection for each login, under the server's snapshot.
    pub async fn import(self: &Arc<Self>, terms: &Terms) -> Result<()> {
        let mut admitted = self.admitted.lock().await;
        let held = terms.logins.iter().map(|it| (it.login.address.clone(), it.snapshot.clone()));
        admitted.snapshots = Snapshots::held_elsewhere(held.collect());
        for Entry { login, snapshot } in &terms.logins {
            let imported = async {
                let database = self.databases.get(login, Some(&snapshot.route)).await?;
                let share = admitted.share(&database);
                self.named.lock().push((Arc::clone(login), database));
                let request = self.request(&share, login, login.connect_timeout);
                share.lease(&request, Need::Required).await
            };
            drop(snapshot.extra(imported).await?);
        }
        tokio::spawn(stall::watch(Arc::downgrade(self)));
        Ok(())
    }

    /// Returns once the backends of a worker's scope have left.
    pub async fn end_loan(&self) {
        self.cancel.cancel();
        self.finish_reading().await;
        self.databases.close_idle().await;
    }
}
