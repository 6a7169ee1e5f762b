//! Connections that workers open for a query. The server keeps the connection that holds the
//! snapshot, and takes a slot of its cap for each connection that a worker may open.

use std::num::NonZeroUsize;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::snapshot::{Snapshot, Snapshots};
use super::{Role, Scope, stall};
use crate::error::Result;
use crate::postgres::gauge::Counted;
use crate::postgres::options::{Login, ReadOptions};
use crate::postgres::pool::{Databases, Need, Slot};
use crate::spark::settings::Settings;

/// Workers give no slot back for those who come to wait, so they leave them this part of the cap.
const PART_LEFT_FREE: usize = 4;

/// To be dropped once the workers have closed their connections.
pub struct WorkerSlots {
    pub access: WorkerAccess,
    /// How many workers may connect.
    pub workers: usize,
    _slots: Vec<(Slot, Counted)>,
    /// Its connections are the query's too.
    _watched: Vec<Counted>,
    _reading: TaskTrackerToken,
}

/// What one worker may open.
#[derive(Clone, Serialize, Deserialize)]
pub struct WorkerAccess {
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
    pub(in crate::postgres) async fn reserve_for_workers(
        self: &Arc<Self>,
        sources: &[&ReadOptions],
        workers: usize,
        wanted: usize,
    ) -> Result<Option<WorkerSlots>> {
        let (mut logins, mut used) = (Vec::<Entry>::new(), Vec::new());
        for options in sources {
            if logins.iter().all(|entry| entry.login != options.login) {
                let own = self.connections_to(&self.database(&options.login).await?).await;
                if own.shared_snapshot(&options.login).is_none() {
                    drop(self.lease(options).await?);
                }
                let Some(Some(snapshot)) = own.shared_snapshot(&options.login) else {
                    return Ok(None);
                };
                logins.push(Entry { login: Arc::clone(&options.login), snapshot });
                used.push(own);
            }
        }
        used.sort_by_key(Arc::as_ptr);
        let (counts, used): (Vec<_>, Vec<_>) =
            used.into_iter().dedup_by_with_count(Arc::ptr_eq).unzip();
        let databases = used.iter().map(|own| &own.database).collect_vec();
        // A worker keeps a connection for each login.
        let least = counts.into_iter().max().unwrap_or(1);
        let free = databases.iter().map(|database| database.free_slots()).min().unwrap_or(0);
        let room = free.saturating_sub(self.connection_cap() / PART_LEFT_FREE);
        let workers = workers.min(room / least);
        let each = room.checked_div(workers).map(|each| each.min(wanted.max(least)));
        let Some(connections) = each.and_then(NonZeroUsize::new) else { return Ok(None) };
        let mut slots = Vec::new();
        for database in &databases {
            for _ in 0..workers * connections.get() {
                let Some(slot) = database.slot_for_worker().await else { return Ok(None) };
                slots.push(slot);
            }
        }
        let access = WorkerAccess { label: self.label.clone(), connections, logins };
        let _watched = used.iter().map(|own| own.watch.open.enter()).collect();
        Ok(Some(WorkerSlots {
            access,
            workers,
            _slots: slots,
            _watched,
            _reading: self.reads.transactions.token(),
        }))
    }

    /// A worker's scope. It has a pool of its own, so that no connection outlasts its slot on the server.
    pub fn on_worker(access: &WorkerAccess, cancel: CancellationToken) -> Arc<Self> {
        let databases = Databases::new(access.connections);
        let scope = Self::on_server(databases, Settings::default(), access.label.clone(), cancel);
        Arc::new(Self { role: Role::Worker, ..scope })
    }

    /// Opens a connection for each login, under the server's snapshot.
    pub async fn import(self: &Arc<Self>, access: &WorkerAccess) -> Result<()> {
        let mut admitted = self.reads.admitted.lock().await;
        let held = access.logins.iter().map(|it| (it.login.address.clone(), it.snapshot.clone()));
        admitted.snapshots = Snapshots::held_elsewhere(held.collect());
        for Entry { login, snapshot } in &access.logins {
            let imported = async {
                let database = self.databases.get(login, Some(&snapshot.route)).await?;
                let own = admitted.connections_to(&database);
                self.reads.logins.lock().push((Arc::clone(login), database));
                let request = self.request(&own.database, login, login.connect_timeout);
                own.lease(&request, Need::Required).await
            };
            drop(snapshot.extra(imported).await?);
        }
        tokio::spawn(stall::watch(Arc::downgrade(self)));
        Ok(())
    }

    /// Returns once the backends of a worker's scope have left.
    pub async fn close(&self) {
        self.cancel.cancel();
        self.finish_reading().await;
        self.databases.close_idle().await;
    }
}
