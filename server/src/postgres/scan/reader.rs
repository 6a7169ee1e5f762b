//! The task behind one partition: it leases a connection, runs statements and queues the batches.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Once};

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Int64Type, SchemaRef};
use itertools::Itertools;
use tokio::sync::Semaphore;

use super::Opened;
use super::keys::Filterable;
use super::queue::{self, Receiver, Sender};
use super::split::Split;
use crate::error::{Class, Error, Result, redact};
use crate::meter;
use crate::postgres::catalog::{Column, restricted};
use crate::postgres::codec::{Encoding, RowDecoder};
use crate::postgres::connection::{Connection, Described, Pipeline, is_past_limit};
use crate::postgres::pool::Need;
use crate::postgres::scope::{CATALOG_MAY_HAVE_CHANGED, Lease, check_catalog, check_views};
use crate::postgres::sql::{Literal, Select, Sql};

/// A batch ends once its rows took its partition's share of this on the wire. A few batches of each
/// partition wait between here and a slow client, so the share is what bounds a query's memory.
/// PySpark copies each batch three times, and is quickest at about 1 MiB, which stays in cache.
const QUERY_BYTES: usize = 2560 << 10;
/// Each column of a batch has a fixed cost, here and in the client, so wide rows get more.
const COLUMN_BYTES: usize = 12 << 10;
const BATCH_BYTES: (usize, usize) = (4 << 10, 3 << 20);
/// From this many columns, a backend needs [`Scan::heap_warming`].
const WIDE: usize = 48;
/// The rows in a batch with no columns, of which later steps may make real ones.
const COUNTED_ROWS: usize = 1 << 16;

#[derive(Clone)]
pub struct Scan {
    /// The first that it reads, which says how to connect.
    pub source: Arc<Opened>,
    pub columns: Vec<Arc<Column>>,
    /// How many values each is expected to have, as far as that is known.
    pub distinct: Vec<Option<usize>>,
    /// Whether the statement does more than choose columns and rows of the source.
    pub computes: bool,
    /// `None` if it can take no more conditions.
    pub filterable: Option<Arc<dyn Filterable>>,
    pub schema: SchemaRef,
    pub select: Select,
    pub split: Split,
}

impl Scan {
    /// With no columns to send, PostgreSQL counts the rows instead.
    pub fn statement(&self, piece: usize) -> String {
        if let Split::Rendered { statements, .. } = &self.split {
            return statements.get(piece).cloned().unwrap_or_default();
        }
        let select = self.rows_of(piece);
        if self.columns.is_empty() { select.counted() } else { select }.to_string()
    }

    /// For a statement that counts, one that sends a count of 1 for each row.
    fn uncounted(&self, piece: usize) -> Option<String> {
        let counts = self.columns.is_empty() && !matches!(self.split, Split::Rendered { .. });
        let columns = vec![Sql::Literal(Literal::Integer(1)).cast("int8")];
        counts.then(|| Select { columns, ..self.rows_of(piece) }.to_string())
    }

    fn rows_of(&self, piece: usize) -> Select {
        restricted(&self.select, self.split.base(), self.split.filters(piece))
    }

    /// The query whose description [`Self::check_unchanged`] takes.
    pub fn described(&self) -> String {
        match &self.split {
            Split::Rendered { described, .. } => described.to_string(),
            _ if self.computes => self.select.to_string(),
            _ => self.source.options.source.to_string(),
        }
    }

    /// For each binary value of a row a backend allocates 1 KiB, and it frees them all after the row. With
    /// wide rows glibc returns that memory to the kernel each time, which triples the scan's cost.
    /// Once it has freed a single larger block, it keeps twice that size for good.
    fn heap_warming(&self) -> Option<String> {
        let kib = 2 * self.columns.len() + 128;
        (self.columns.len() >= WIDE).then(|| {
            format!("SELECT pg_catalog.repeat(pg_catalog.repeat(' ', 1024), {kib}) IS NULL")
        })
    }

    /// Binary values of another type could decode without a fault, and be wrong.
    fn check_unchanged(&self, now: &[Described]) -> Result<()> {
        let changed = if self.computes {
            self.columns.iter().zip(now).find(|(own, now)| !own.is_selected_as(now)).map(|c| c.0)
        } else {
            let now: HashMap<_, _> = now.iter().map(|column| (&column.name, column)).collect();
            let mut columns = self.source.relation.columns.iter();
            columns.find(|own| now.get(&own.name).is_some_and(|now| !own.is_described_by(now)))
        };
        let Some(Column { name, .. }) = changed.map(Arc::as_ref) else { return Ok(()) };
        let message = format!(
            "The type of column `{name}` changed while the query was planned. Run it again."
        );
        Err(Error::plain(Class::Spark, message))
    }
}

/// What the readers of one execution of a scan share.
pub struct Readers {
    scan: Arc<Scan>,
    /// `numPartitions`
    connections: Semaphore,
    next_range: AtomicUsize,
    /// Whether a reader has undertaken to see the page ranges through.
    led: tokio::sync::Mutex<bool>,
    announced: Once,
}

impl Readers {
    pub fn new(scan: Arc<Scan>) -> Arc<Self> {
        let most = scan.source.options.max_connections.unwrap_or(usize::MAX);
        let connections = Semaphore::new(most.min(scan.split.partitions()));
        let (next_range, led) = Default::default();
        Arc::new(Self { scan, connections, next_range, led, announced: Once::new() })
    }

    /// The reader stops, and cancels its statement, when the receiver is dropped.
    pub fn spawn(self: &Arc<Self>, partition: usize) -> Receiver {
        self.announced
            .call_once(|| self.scan.source.scope.report.plan_tasks(self.scan.split.pieces()));
        let (output, receiver) = queue::queue();
        let (readers, abandoned) = (Arc::clone(self), output.abandoned());
        let reading = self.scan.source.scope.flow().reading.enter();
        let finished = self.scan.source.scope.reading_finished();
        tokio::spawn(meter::inherit(async move {
            let scan = &*readers.scan;
            let decoder = match scan.columns.is_empty() {
                true => RowDecoder::new([("count", &Encoding::Int8)]),
                false => RowDecoder::new(
                    scan.columns.iter().map(|c| (c.name.as_str(), &c.encoding)).collect_vec(),
                ),
            };
            let mut reader = Reader { scan, decoder, output, is_warm: false, has_rows: false };
            let outcome = tokio::select! {
                biased;
                () = abandoned => Ok(()),
                () = finished => Err(Error::internal("A scan outlived its query's reading.")),
                outcome = scan.source.scope.unless_cancelled(readers.run(&mut reader, partition)) => outcome,
            };
            reader.output.end(outcome);
            drop(reading);
        }));
        receiver
    }

    async fn run(&self, reader: &mut Reader<'_>, partition: usize) -> Result<()> {
        let Opened { scope, options, .. } = &*self.scan.source;
        if matches!(self.scan.split, Split::Pages { .. } | Split::Rendered { .. }) {
            if options.max_connections.is_none_or(|most| partition < most) {
                self.read_ranges(reader).await?;
            }
        } else {
            let waiting = scope.flow().waiting.enter();
            let _connection = self.connections.acquire().await;
            drop(waiting);
            reader.read(scope.lease(options).await?, partition).await?;
        }
        reader.flush().await
    }

    /// The first reader waits for a connection and reads until no range is left. The others help
    /// if a connection is free, and for as long as no other query wants it.
    async fn read_ranges(&self, reader: &mut Reader<'_>) -> Result<()> {
        let Opened { scope, options, .. } = &*self.scan.source;
        let ranges = self.scan.split.pieces();
        let mut led = self.led.lock().await;
        if self.next_range.load(Ordering::SeqCst) >= ranges {
            return Ok(());
        }
        let need = if *led { Need::Optional } else { Need::Required };
        let Some(mut lease) = scope.lease_for(options, need).await? else { return Ok(()) };
        *led = true;
        drop(led);
        while need == Need::Required || !lease.is_wanted() {
            match self.next_range.fetch_add(1, Ordering::SeqCst) {
                range if range < ranges => {
                    let read = reader.read(lease, range).await;
                    lease = read.inspect_err(|error| scope.strategy.note_range_failed(error))?;
                }
                _ => break,
            }
        }
        Ok(())
    }
}

struct Reader<'a> {
    scan: &'a Scan,
    decoder: RowDecoder,
    output: Sender,
    /// Whether its backend has had [`Scan::heap_warming`].
    is_warm: bool,
    /// Whether the current statement has sent a row.
    has_rows: bool,
}

impl Reader<'_> {
    /// Runs one statement, and returns the connection that it ended up on.
    async fn read(&mut self, mut lease: Lease, piece: usize) -> Result<Lease> {
        let Opened { scope, options, .. } = &*self.scan.source;
        let mut statement = self.scan.statement(piece);
        let _task = scope.report.start_task(&statement);
        loop {
            self.has_rows = false;
            let error = match self.run(lease.connection(), &statement).await {
                Ok(()) => return Ok(lease),
                Err(error) if self.has_rows => return Err(error),
                Err(error) => error,
            };
            if !lease.defers_to_main(&error) {
                let uncounted = self.scan.uncounted(piece).filter(|_| is_past_limit(&error));
                statement = uncounted.filter(|other| *other != statement).ok_or(error)?;
            }
            drop(lease);
            self.is_warm = false;
            lease = scope.lease(options).await?;
        }
    }

    async fn run(&mut self, connection: &mut Connection, sql: &str) -> Result<()> {
        let Opened { scope, options, .. } = &*self.scan.source;
        tracing::debug!(sql = %redact::sql(sql), "reading");
        let warming = self.scan.heap_warming().filter(|_| !self.is_warm);
        self.is_warm = true;
        let setup = [lift_timeout(connection, sql), warming].into_iter().flatten();
        let setup = setup.reduce(|first, second| format!("{first}; {second}"));
        let (described, formats) = (self.scan.described(), self.decoder.formats());
        let pipeline = Pipeline {
            setup: setup.as_deref(),
            described: &described,
            check_before: self.scan.split.views_check().map(|sql| &**sql),
            select: sql,
            formats: &formats,
            check_after: CATALOG_MAY_HAVE_CHANGED,
        };
        let (columns, changed_views) = connection.start_select(pipeline).await?;
        self.scan.check_unchanged(&columns)?;
        check_views(&changed_views)?;
        let most_rows = options.max_batch_rows.unwrap_or(usize::MAX);
        let query_bytes = QUERY_BYTES.max(self.scan.columns.len() * COLUMN_BYTES);
        while let Some(rows) = connection.selected_rows().await? {
            self.has_rows = true;
            let room = most_rows - self.decoder.rows();
            let partitions = scope.flow().reading.count().max(self.scan.split.partitions());
            let most_bytes = (query_bytes / partitions.max(1)).clamp(BATCH_BYTES.0, BATCH_BYTES.1);
            self.decoder.decode(rows.within(most_bytes).take(room))?;
            if self.decoder.rows() >= most_rows || self.decoder.bytes() >= most_bytes * 3 / 4 {
                self.flush().await?;
            }
        }
        let suspicion = connection.end_select().await?;
        check_catalog(connection, &suspicion, self.scan.split.parent().map(|name| &**name)).await
    }

    async fn flush(&mut self) -> Result<()> {
        let rows = self.decoder.rows();
        if rows == 0 {
            return Ok(());
        }
        self.scan.source.scope.report.note_bytes(self.decoder.bytes());
        let decoded = self.decoder.finish()?;
        if !self.scan.columns.is_empty() {
            let columns =
                self.scan.columns.iter().zip(decoded).map(|(column, array)| column.convert(array));
            let columns = columns.try_collect()?;
            return self.push(columns, rows).await;
        }
        let counts = decoded.iter().filter_map(|array| array.as_primitive_opt::<Int64Type>());
        let total =
            counts.flat_map(|counts| counts.values()).fold(0, |sum: i64, n| sum.saturating_add(*n));
        let total = usize::try_from(total).unwrap_or(0);
        for start in (0..total).step_by(COUNTED_ROWS) {
            self.push(Vec::new(), COUNTED_ROWS.min(total - start)).await?;
        }
        Ok(())
    }

    async fn push(&mut self, columns: Vec<ArrayRef>, rows: usize) -> Result<()> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch =
            RecordBatch::try_new_with_options(Arc::clone(&self.scan.schema), columns, &options)?;
        self.output.push(batch, self.scan.source.scope.flow()).await
    }
}

/// A DBA's `statement_timeout` suits Spark's short fetches, and would end one long SELECT. So it is
/// applied to the time without progress, and this SQL lifts PostgreSQL's own, unless the statement
/// asks for its value.
fn lift_timeout(connection: &mut Connection, sql: &str) -> Option<String> {
    let limit = connection.server().limits.statement_timeout?;
    connection.set_progress_timeout(Some(limit));
    let millis = if sql.contains("statement_timeout") { limit.as_millis() } else { 0 };
    Some(format!("SET LOCAL statement_timeout = {millis}"))
}
