//! One query's use of PostgreSQL: its snapshots, its share of the cap, and its cancellation.
//!
//! Three rules keep the cap free of deadlock. A query waits only once, for one slot in each of its
//! databases, taken in a fixed order. It takes more connections only while they are free (`share`).
//! And when its rows are not being taken while somebody waits for a connection, its scans finish
//! into files and let theirs go (`stall`). Workers connect on slots that it takes for them (`loan`).

mod anchor;
mod loan;
mod report;
mod rewrite;
mod share;
mod stall;
mod writer;

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::anchor::Anchor;
pub use self::loan::{Loan, Terms};
use self::report::Report;
pub use self::rewrite::{REWRITTEN, SERIALIZATION_FAILURE, check_not_rewritten};
use self::share::Share;
pub use self::share::{LOCK_NOT_AVAILABLE, Lease, Need};
pub use self::stall::{Deferred, Flow};
pub use self::writer::Writer;
use super::connection::Connection;
use super::options::{Address, Login, ReadOptions};
use super::pool::{Database, Databases, Gauge, Pooled};
use super::sql::Literal;
use crate::error::{Class, Error, Result};
use crate::spark::settings::Settings;

/// The bytes that PostgreSQL keeps of a name.
const LONGEST_NAME: usize = 63;

pub struct Scope {
    databases: Arc<Databases>,
    settings: Settings,
    label: String,
    cancel: CancellationToken,
    /// The databases that the query has named so far.
    named: Mutex<BTreeMap<Address, Arc<Database>>>,
    /// Empty until the query starts to read.
    shares: tokio::sync::Mutex<BTreeMap<Address, Arc<Share>>>,
    flow: Flow,
    /// The open transactions of its reads.
    transactions: TaskTracker,
    /// Stops the scans that are running.
    stop_reading: Mutex<CancellationToken>,
    writers: Gauge,
    report: Mutex<Report>,
    stable_order: AtomicBool,
    restarted: AtomicBool,
    committing: AtomicBool,
    on_worker: AtomicBool,
}

impl Scope {
    /// `label` marks the query's connections in `pg_stat_activity`.
    pub fn new(
        databases: Arc<Databases>,
        settings: Settings,
        label: String,
        cancel: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            databases,
            settings,
            label,
            cancel,
            named: Mutex::default(),
            shares: tokio::sync::Mutex::default(),
            flow: Flow::default(),
            transactions: TaskTracker::new(),
            stop_reading: Mutex::default(),
            writers: Gauge::default(),
            report: Mutex::default(),
            stable_order: AtomicBool::new(false),
            restarted: AtomicBool::new(false),
            committing: AtomicBool::new(false),
            on_worker: AtomicBool::new(false),
        })
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Makes scans give their rows in the same order each time, for a query that numbers them.
    pub fn keep_order_stable(&self) {
        self.stable_order.store(true, Ordering::SeqCst);
    }

    pub(super) fn keeps_order_stable(&self) -> bool {
        self.stable_order.load(Ordering::SeqCst)
    }

    /// Gives up the snapshot, for a query whose table was replaced beneath it.
    pub async fn restart(&self) {
        self.restarted.store(true, Ordering::SeqCst);
        self.finish_reading().await;
    }

    /// Workers keep no order, and lock their tables later, which could restart the query again.
    pub fn suits_workers(&self) -> bool {
        !self.keeps_order_stable() && !self.restarted.load(Ordering::SeqCst)
    }

    pub(super) fn begin_commit(&self) {
        self.committing.store(true, Ordering::SeqCst);
    }

    /// Whether a write has sent COMMIT, after which cancelling it proves nothing.
    pub fn has_sent_commit(&self) -> bool {
        self.committing.load(Ordering::SeqCst)
    }

    pub(super) fn flow(&self) -> &Flow {
        &self.flow
    }

    pub(super) fn connection_cap(&self) -> usize {
        self.databases.cap()
    }

    pub async fn unless_cancelled<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.cancel.run_until_cancelled(work).await.unwrap_or_else(|| {
            let error = Error::new(Class::Spark, "OPERATION_CANCELED", "The query was cancelled.");
            Err(error.with_sql_state("HY008"))
        })
    }

    /// Ends the transactions of the query's reads, and with them their locks.
    pub async fn finish_reading(&self) {
        std::mem::take(&mut *self.stop_reading.lock()).cancel();
        self.shares.lock().await.clear();
        self.transactions.close();
        self.transactions.wait().await;
    }

    /// Resolves when the scans that run now are no longer needed.
    pub(super) fn reading_finished(&self) -> impl Future<Output = ()> + use<> {
        self.stop_reading.lock().clone().cancelled_owned()
    }

    /// A connection for a short look at the catalog, which starts no snapshot.
    pub(super) async fn borrow(self: &Arc<Self>, options: &ReadOptions) -> Result<Borrowed> {
        let database = self.database(&options.login.address);
        if self.shares.lock().await.is_empty() && !self.writers.any() {
            let slot = database.slot().await;
            return slot
                .connect(&options.login, None, options.query_timeout)
                .await
                .map(Borrowed::Pooled);
        }
        self.lease(options).await.map(Borrowed::Leased)
    }

    /// A connection that sees the query's snapshot.
    pub(super) async fn lease(self: &Arc<Self>, options: &ReadOptions) -> Result<Lease> {
        let lease = self.lease_for(options, Need::Required).await?;
        lease.ok_or_else(|| Error::internal("A required connection was not given."))
    }

    pub(super) async fn lease_for(
        self: &Arc<Self>,
        options: &ReadOptions,
        need: Need,
    ) -> Result<Option<Lease>> {
        let share = self.share(&options.login.address).await;
        let _waiting = self.flow.waiting.enter();
        share.lease(&self.request(&options.login, options.query_timeout), need).await
    }

    fn request<'a>(&'a self, login: &'a Arc<Login>, timeout: Option<Duration>) -> Request<'a> {
        Request {
            login,
            timeout,
            labelling: self.labelling(login, "LOCAL"),
            stable_order: self.keeps_order_stable(),
            on_worker: self.on_worker.load(Ordering::SeqCst),
            waiting: &self.flow.waiting,
            transactions: &self.transactions,
        }
    }

    /// SQL that names the query in `pg_stat_activity`, unless the user has named the connection.
    fn labelling(&self, login: &Login, extent: &str) -> String {
        let name = format!("sparkgres {}", self.label);
        let name = Literal::text(name.split_at(name.floor_char_boundary(LONGEST_NAME)).0);
        match (&login.application_name, &login.init_statement) {
            (Some(_), _) => String::new(),
            (None, None) => format!("SET {extent} application_name = {name}"),
            (None, Some(_)) => format!(
                "SELECT pg_catalog.set_config('application_name', {name}, {}) \
                 WHERE pg_catalog.current_setting('application_name') = 'sparkgres'",
                extent == "LOCAL"
            ),
        }
    }

    fn database(&self, address: &Address) -> Arc<Database> {
        let mut named = self.named.lock();
        Arc::clone(named.entry(address.clone()).or_insert_with(|| self.databases.get(address)))
    }

    async fn share(self: &Arc<Self>, address: &Address) -> Arc<Share> {
        let database = self.database(address);
        let mut shares = self.shares.lock().await;
        if shares.is_empty() {
            let named = self.named.lock().clone();
            let mut admitted = BTreeMap::new();
            for (address, database) in named {
                // A query that holds a connection must not wait for another.
                let slot = if self.writers.any() { None } else { Some(database.slot().await) };
                admitted.insert(address, Share::new(database, slot));
            }
            *shares = admitted;
            tokio::spawn(stall::watch(Arc::downgrade(self)));
        }
        Arc::clone(shares.entry(address.clone()).or_insert_with(|| Share::new(database, None)))
    }
}

/// What a share needs to know to open a connection.
struct Request<'a> {
    login: &'a Arc<Login>,
    timeout: Option<Duration>,
    labelling: String,
    stable_order: bool,
    on_worker: bool,
    waiting: &'a Gauge,
    transactions: &'a TaskTracker,
}

pub enum Borrowed {
    Pooled(Pooled),
    Leased(Lease),
}

impl Deref for Borrowed {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        match self {
            Self::Pooled(pooled) => &pooled.connection,
            Self::Leased(lease) => &lease.pooled.connection,
        }
    }
}

impl DerefMut for Borrowed {
    fn deref_mut(&mut self) -> &mut Connection {
        match self {
            Self::Pooled(pooled) => &mut pooled.connection,
            Self::Leased(lease) => lease.connection(),
        }
    }
}
