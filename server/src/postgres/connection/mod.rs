//! One connection: a tokio-postgres client over a `wire` of our own.
//!
//! It has no task of its own; whoever waits for it runs its `driver`. Any of its futures may be
//! dropped, and [`Connection::interrupt`] then brings it back to rest.

mod certificate;
mod copy;
mod driver;
mod errors;
mod formats;
mod gssapi;
mod hosts;
mod kerberos;
mod limits;
mod permitted;
mod private_key;
mod select;
mod session;
mod socket;
mod startup;
mod tls;
mod unnamed;
mod verifier;
mod wire;

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fallible_iterator::FallibleIterator;
use futures::future::{BoxFuture, OptionFuture};
use postgres_protocol::message::backend::Message;
use serde::{Deserialize, Serialize};
use tokio_postgres::{Client, CopyInSink, SimpleQueryMessage};

use self::driver::Driver;
pub use self::driver::Watch;
pub use self::errors::{is_full, is_past_limit, is_refusal, no_progress};
pub use self::hosts::{Destination, Identity, Route};
use self::limits::Limits;
pub use self::permitted::permit_only;
pub use self::select::Pipeline;
use self::select::Selection;
pub use self::session::Purpose;
use self::session::Session;
use self::tls::Negotiated;
pub use self::verifier::Verifier;
use self::wire::Wire;
use super::options::{Login, Target};
use crate::error::{Error, Result};

/// How long a server may take to answer a ping, a cancel request or a goodbye.
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// A row in text format.
pub type Row = Vec<Option<String>>;

/// The columns of a query, and the rows of its sequel.
pub type Description = (Vec<Described>, Vec<Row>);

/// A column of a result, as PostgreSQL describes it. A domain appears as its base type.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Described {
    pub name: String,
    pub type_oid: u32,
    pub type_modifier: i32,
    /// The relation and attribute that it comes from unchanged, or zeros.
    pub origin: (u32, i16),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Server {
    pub major_version: u32,
    /// Whether the database stores text as UTF-8.
    pub utf8: bool,
    pub limits: Limits,
}

pub struct Connection {
    client: Client,
    driver: Driver,
    transfer: Option<Transfer>,
    login: Arc<Login>,
    route: Route,
    server: Server,
    opened: Instant,
    /// Whether a pooler such as PgBouncer stands between us and the backend.
    behind_pooler: bool,
    session: Session,
    /// Whether a statement may still be running.
    busy: bool,
    unchecked: Option<Unchecked>,
}

/// The rows that are on their way. Dropping it abandons them.
enum Transfer {
    Select(Selection),
    Copy(Pin<Box<CopyInSink<Bytes>>>),
}

/// Marks a connection that came from the pool unchecked.
struct Unchecked {
    route: Option<Route>,
}

impl Connection {
    pub fn login(&self) -> &Arc<Login> {
        &self.login
    }

    pub fn route(&self) -> &Route {
        &self.route
    }

    pub fn is_behind_pooler(&self) -> bool {
        self.behind_pooler
    }

    pub fn server(&self) -> Server {
        self.server
    }

    /// Its backend's, unless it is behind a pooler.
    pub fn process_id(&self) -> i32 {
        self.driver.wire.state().process_id
    }

    pub fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    pub fn in_transaction(&self) -> bool {
        self.driver.wire.state().status != b'I'
    }

    /// Whether it can take a statement now.
    pub fn is_ready(&self) -> bool {
        !self.busy && !self.is_broken() && self.driver.wire.state().status != b'E'
    }

    /// Whether the connection was lost, so that the fate of its last statement is unknown.
    pub fn is_broken(&self) -> bool {
        self.driver.is_broken()
    }

    /// Limits the time that each later request may keep us waiting.
    pub fn set_query_timeout(&mut self, limit: Option<Duration>) {
        self.driver.query_timeout = limit;
    }

    /// Limits the time that the server may keep us waiting with nothing sent or taken. It stands in
    /// for a `statement_timeout` that the caller has lifted.
    pub fn set_progress_timeout(&mut self, limit: Option<Duration>) {
        self.driver.progress_timeout = limit;
    }

    /// Counts the connection among those of one query, until [`Self::end_use`].
    pub fn watch(&mut self, watch: &Watch) {
        self.driver.watch = Some((watch.silent.clone(), watch.open.enter()));
    }

    /// Forgets what its last user asked for.
    pub fn end_use(&mut self) {
        (self.driver.query_timeout, self.driver.progress_timeout, self.driver.watch) =
            Default::default();
    }

    /// Runs statements, and returns the rows of them all.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<Row>> {
        let unchecked = self.unchecked.take();
        let outcome = self.query_once(sql).await;
        if self.reconnect_if_dead(unchecked).await? { self.query_once(sql).await } else { outcome }
    }

    /// Runs a statement inside a transaction, and returns how many rows it wrote.
    pub async fn execute(&mut self, sql: &str) -> Result<u64> {
        match self.messages(sql).await?.last() {
            Some(SimpleQueryMessage::CommandComplete(rows)) => Ok(*rows),
            _ => Err(Error::internal("A statement has no count of rows.")),
        }
    }

    async fn query_once(&mut self, sql: &str) -> Result<Vec<Row>> {
        text_rows(&self.messages(sql).await?)
    }

    async fn messages(&mut self, sql: &str) -> Result<Vec<SimpleQueryMessage>> {
        self.start(&[sql])?;
        let sql = self.keeping_backend(sql);
        let messages = self.driver.run(self.client.simple_query(&sql)).await;
        let messages = self.unless_failed(messages).await?;
        self.busy = false;
        Ok(messages)
    }

    /// The columns of a query, which is not run, and in the same round trip the rows of a `sequel`.
    pub async fn describe(&mut self, sql: &str, sequel: Option<&str>) -> Result<Description> {
        let unchecked = self.unchecked.take();
        let outcome = self.describe_once(sql, sequel).await;
        if self.reconnect_if_dead(unchecked).await? {
            self.describe_once(sql, sequel).await
        } else {
            outcome
        }
    }

    async fn describe_once(&mut self, sql: &str, sequel: Option<&str>) -> Result<Description> {
        // Only a transaction keeps the backend that has the statement until that is closed.
        let wrapped = self.behind_pooler && !self.in_transaction();
        self.start(&[sql])?;
        let client = &self.client;
        let answered = async {
            let (begun, prepared, messages) = futures::join!(
                OptionFuture::from(wrapped.then(|| client.batch_execute("BEGIN"))),
                client.prepare(sql),
                OptionFuture::from(sequel.map(|sql| client.simple_query(sql))),
            );
            begun.transpose().and(prepared).and(messages.transpose())
        };
        let answered = self.driver.run(answered).await;
        let described = self.unless_failed(answered).await.and_then(|messages| {
            self.busy = false;
            Ok((self.description()?, text_rows(&messages.unwrap_or_default())?))
        });
        if wrapped && !self.busy {
            self.query_once("ROLLBACK").await?;
        }
        described
    }

    /// Lets the next request stand in for a ping. It must be one that can be repeated: if it finds
    /// the connection dead, it is made again on a new one, to the `route` if there is one.
    pub fn check_on_first_use(&mut self, route: Option<&Route>) {
        self.unchecked = Some(Unchecked { route: route.cloned() });
    }

    /// Whether a dead connection was replaced. Boxed, because opening one runs a query.
    fn reconnect_if_dead(&mut self, unchecked: Option<Unchecked>) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async move {
            let Some(Unchecked { route }) = unchecked.filter(|_| self.is_broken()) else {
                return Ok(false);
            };
            let (login, timeout) = (Arc::clone(&self.login), self.driver.query_timeout);
            let watch = self.driver.watch.take();
            *self = Self::open(&login, &Destination::new(&login, route.as_ref())).await?;
            (self.driver.query_timeout, self.driver.watch) = (timeout, watch);
            Ok(true)
        })
    }

    /// Whether the server still answers, and is still of the kind that the login insists on.
    pub async fn ping(&mut self) -> bool {
        let check = async {
            match self.login.address.target {
                Target::Only(_) => self.is_on_target().await,
                _ => self.query("").await.map(|_| true),
            }
        };
        matches!(tokio::time::timeout(REPLY_TIMEOUT, check).await, Ok(Ok(true)))
    }

    /// Cancels the statement that is running, if any. Returns whether the connection is still good.
    pub async fn interrupt(&mut self) -> bool {
        (self.driver.query_timeout, self.driver.progress_timeout) = (None, None);
        let stop = async {
            // A request that arrives before its statement starts is lost, so it is repeated.
            while self.busy {
                self.cancel().await;
                let _ = tokio::time::timeout(REPLY_TIMEOUT / 10, self.settle()).await;
                if self.is_broken() {
                    break;
                }
            }
            !self.is_broken()
        };
        tokio::time::timeout(REPLY_TIMEOUT, stop).await.unwrap_or(false)
    }

    /// Waits for the backend to leave, so that its successor never stands beside it.
    pub async fn close(self) {
        drop((self.transfer, self.client));
        let _ = tokio::time::timeout(REPLY_TIMEOUT, self.driver.finish()).await;
    }

    fn start(&mut self, statements: &[&str]) -> Result<()> {
        if statements.iter().any(|sql| sql.contains('\0')) {
            return Err(Error::invalid("A NUL character cannot be sent to PostgreSQL."));
        }
        (self.transfer, self.busy, self.unchecked) = (None, true, None);
        self.driver.start_request();
        Ok(())
    }

    /// Returns an error only once the server is ready again, or is known to be gone.
    async fn unless_failed<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() && self.driver.wire.state().failed {
            let _ = self.settle().await;
        }
        outcome
    }

    /// Waits until the server has answered all that was sent. A transfer in progress is abandoned.
    async fn settle(&mut self) -> Result<()> {
        self.transfer = None;
        self.driver.row_buffer.put_back(&self.driver.wire);
        self.driver.wire.state().keeps_rows = false;
        self.driver.run(self.client.check_connection()).await?;
        self.busy = false;
        Ok(())
    }

    /// Returns once the server has acted on the request, so that it cannot hit a later statement.
    async fn cancel(&self) {
        match self.route.peer.connect().await.map(Wire::new) {
            Ok(wire) => {
                let token = self.client.cancel_token();
                if token.cancel_query_raw(wire.clone(), Negotiated::plain(&wire)).await.is_ok() {
                    wire.closed().await;
                }
            }
            Err(error) => tracing::debug!(%error, "a cancel request failed"),
        }
    }

    fn description(&self) -> Result<Vec<Described>> {
        let mut frame = std::mem::take(&mut self.driver.wire.state().description);
        let Some(Message::RowDescription(body)) =
            Message::parse(&mut frame).map_err(errors::garbled)?
        else {
            return Ok(Vec::new());
        };
        let columns = body.fields().map(|field| {
            Ok(Described {
                name: field.name().to_owned(),
                type_oid: field.type_oid(),
                type_modifier: field.type_modifier(),
                origin: (field.table_oid(), field.column_id()),
            })
        });
        columns.collect().map_err(errors::garbled)
    }
}

fn text_rows(messages: &[SimpleQueryMessage]) -> Result<Vec<Row>> {
    let rows = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    let cells = |row: &tokio_postgres::SimpleQueryRow| {
        let cell = |index| Ok(row.try_get(index).map_err(errors::garbled)?.map(String::from));
        (0..row.len()).map(cell).collect()
    };
    rows.map(cells).collect()
}
