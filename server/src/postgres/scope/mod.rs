//! One query's use of PostgreSQL: its snapshots, its share of the cap, and its cancellation.
//!
//! Three rules keep the cap free of deadlock. A query waits without limit only once, for its `share`
//! of each of its databases, taken in a fixed order. It takes more connections only while they are
//! free (`lane`). And when its rows are not being taken while somebody waits for a connection, its
//! scans finish into files and let theirs go (`stall`). Workers connect on slots that it takes for
//! them (`loan`).
//!
//! One of its connections can also wait for another through DDL that queues between them, which
//! PostgreSQL cannot see as a deadlock. A read that may be in the way finishes and gives up its locks
//! (`stall`). A write cannot, so reads beside it wait only briefly, and then it must `restart`.

mod drift;
mod lane;
mod loan;
mod report;
mod restart;
mod share;
mod snapshot;
mod stall;
mod writer;

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::drift::{MAY_HAVE_DRIFTED, OLDER_THAN_SNAPSHOT, SERIALIZATION_FAILURE, check_drift};
pub use self::lane::{LOCK_NOT_AVAILABLE, Lease};
pub use self::loan::{Loan, Terms};
use self::report::Report;
use self::restart::Restarts;
use self::share::Share;
use self::snapshot::Snapshots;
pub use self::stall::{Deferred, Flow};
pub use self::writer::Writer;
use self::writer::Written;
use super::connection::Connection;
use super::options::{Login, ReadOptions};
use super::pool::{Database, Databases, Need, Pooled};
use super::sql::Literal;
use crate::error::{Class, Error, Result};
use crate::spark::settings::Settings;

/// The bytes that PostgreSQL keeps of a name.
const LONGEST_NAME: usize = 63;
/// How long a connection waits for a lock, if another can do its work.
const EXTRA_LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a read waits for a lock, if the query's own write could be the cause.
const BESIDE_WRITE_LOCK_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Scope {
    databases: Arc<Databases>,
    settings: Settings,
    label: String,
    cancel: CancellationToken,
    /// The logins that the query's reads have named so far.
    named: Mutex<Vec<(Arc<Login>, Arc<Database>)>>,
    admitted: tokio::sync::Mutex<Admitted>,
    flow: Flow,
    /// The open transactions of its reads.
    transactions: TaskTracker,
    /// Stops the scans that are running.
    stop_reading: Mutex<CancellationToken>,
    written: Mutex<Weak<Written>>,
    report: Mutex<Report>,
    restarts: Restarts,
    stable_order: AtomicBool,
    committing: AtomicBool,
    on_worker: AtomicBool,
}

/// What a query has once its turn has come. It is empty until then.
#[derive(Default)]
struct Admitted {
    shares: Vec<Arc<Share>>,
    snapshots: Snapshots,
}

impl Admitted {
    fn share(&mut self, database: &Arc<Database>) -> Arc<Share> {
        let known = self.shares.iter().find(|share| Arc::ptr_eq(&share.database, database));
        known.cloned().unwrap_or_else(|| {
            let share = Share::new(Arc::clone(database), Vec::new(), self.snapshots.clone());
            self.shares.push(Arc::clone(&share));
            share
        })
    }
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
            admitted: tokio::sync::Mutex::default(),
            flow: Flow::default(),
            transactions: TaskTracker::new(),
            stop_reading: Mutex::default(),
            written: Mutex::default(),
            report: Mutex::default(),
            stable_order: AtomicBool::new(false),
            restarts: Restarts::default(),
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

    fn is_on_worker(&self) -> bool {
        self.on_worker.load(Ordering::SeqCst)
    }

    /// Fails once the query is cancelled. Whoever cancels it asks `has_sent_commit` afterwards, on
    /// another thread, so in this order at least one of the two sees the other.
    pub(super) fn begin_commit(&self) -> Result<()> {
        self.committing.store(true, Ordering::SeqCst);
        if self.cancel.is_cancelled() { Err(cancelled()) } else { Ok(()) }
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
        self.cancel.run_until_cancelled(work).await.unwrap_or_else(|| Err(cancelled()))
    }

    /// Ends the transactions of the query's reads, and with them their locks.
    pub async fn finish_reading(&self) {
        std::mem::take(&mut *self.stop_reading.lock()).cancel();
        *self.admitted.lock().await = Admitted::default();
        self.transactions.close();
        self.transactions.wait().await;
    }

    /// Resolves when the scans that run now are no longer needed.
    pub(super) fn reading_finished(&self) -> impl Future<Output = ()> + use<> {
        self.stop_reading.lock().clone().cancelled_owned()
    }

    /// A connection for a short look at the catalog, which starts no snapshot.
    pub(super) async fn borrow(self: &Arc<Self>, options: &ReadOptions) -> Result<Borrowed> {
        let database = self.database(&options.login).await?;
        if self.admitted.lock().await.shares.is_empty() && !self.is_writing() {
            let slot = database.slot().await;
            return slot.connect(&options.login, options.query_timeout).await.map(Borrowed::Pooled);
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
        let share = self.share(&self.database(&options.login).await?).await;
        let _waiting = self.flow.waiting.enter();
        share.lease(&self.request(&share, &options.login, options.query_timeout), need).await
    }

    fn request<'a>(
        &'a self,
        share: &Share,
        login: &'a Arc<Login>,
        timeout: Option<Duration>,
    ) -> Request<'a> {
        let written = self.written.lock().upgrade();
        let beside_write = written.is_some_and(|it| Arc::ptr_eq(&it.0, &share.database));
        Request { scope: self, login, timeout, beside_write }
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

    /// Notes that the query reads with this login.
    async fn database(&self, login: &Arc<Login>) -> Result<Arc<Database>> {
        let named = |named: &[(Arc<Login>, Arc<Database>)]| {
            named.iter().find(|(own, _)| own == login).map(|(_, database)| Arc::clone(database))
        };
        if let Some(database) = named(&self.named.lock()) {
            return Ok(database);
        }
        let database = self.databases.get(login, None).await?;
        let mut all = self.named.lock();
        Ok(named(&all).unwrap_or_else(|| {
            all.push((Arc::clone(login), Arc::clone(&database)));
            database
        }))
    }

    /// Those that the query's reads have named for a database.
    fn logins(&self, database: &Arc<Database>) -> Vec<Arc<Login>> {
        let named = self.named.lock();
        let here = named.iter().filter(|(_, own)| Arc::ptr_eq(own, database));
        here.map(|(login, _)| Arc::clone(login)).collect()
    }

    fn is_writing(&self) -> bool {
        self.written.lock().strong_count() > 0
    }

    /// The first call waits for a slot for each login of each database, as far as the cap goes.
    async fn share(self: &Arc<Self>, database: &Arc<Database>) -> Arc<Share> {
        let mut admitted = self.admitted.lock().await;
        if admitted.shares.is_empty() {
            let mut all = self.named.lock().iter().map(|(_, it)| Arc::clone(it)).collect_vec();
            all.push(Arc::clone(database));
            all.sort_by_key(Arc::as_ptr);
            all.dedup_by(|a, b| Arc::ptr_eq(a, b));
            let mut shares = Vec::new();
            // A query that holds a connection must not wait for another.
            for database in all.into_iter().filter(|_| !self.is_writing()) {
                let count = self.logins(&database).len().clamp(1, self.connection_cap());
                let slots = database.slots(count).await;
                shares.push(Share::new(database, slots, admitted.snapshots.clone()));
            }
            admitted.shares = shares;
            tokio::spawn(stall::watch(Arc::downgrade(self)));
        }
        admitted.share(database)
    }
}

/// What a share needs to know to open a connection.
struct Request<'a> {
    scope: &'a Scope,
    login: &'a Arc<Login>,
    timeout: Option<Duration>,
    /// Whether the query's write has a connection to the same database.
    beside_write: bool,
}

impl Request<'_> {
    fn lock_timeout(&self, kept: bool) -> Option<Duration> {
        match kept && !self.scope.is_on_worker() {
            true => self.beside_write.then_some(BESIDE_WRITE_LOCK_TIMEOUT),
            false => Some(EXTRA_LOCK_TIMEOUT),
        }
    }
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

fn cancelled() -> Error {
    Error::new(Class::Spark, "OPERATION_CANCELED", "The query was cancelled.")
        .with_sql_state("HY008")
}
