//! Where a query's time goes, and each step's.
//!
//! A thread has a current [`Meter`], which a task takes with it when it is spawned. Code that waits
//! or spills tells that meter, and need not know whose it is. With none, all this does nothing.
//!
//! A query does many things at once, but each moment counts for one [`Phase`] only. So the phases
//! add up to no more than the time on the clock.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A moment counts for the first of these that is under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The client has yet to take earlier rows.
    Client,
    Computing,
    Postgres,
    Connection,
    Workers,
    Planning,
}

impl Phase {
    pub const ALL: [Self; 6] = [
        Self::Client,
        Self::Computing,
        Self::Postgres,
        Self::Connection,
        Self::Workers,
        Self::Planning,
    ];
}

#[derive(Clone, Copy, Default)]
pub struct Reading {
    times: [Duration; Phase::ALL.len()],
    pub rows: usize,
    /// Of those rows, in memory.
    pub bytes: usize,
    pub spilled_bytes: usize,
    /// Something that the plan did not foresee.
    pub event: Option<&'static str>,
}

impl Reading {
    pub fn time_in(&self, phase: Phase) -> Duration {
        self.times[phase as usize]
    }

    pub fn time(&self) -> Duration {
        self.times.iter().sum()
    }
}

pub struct Meter {
    /// A step's time and spill are its query's too.
    query: Option<Arc<Meter>>,
    state: Mutex<State>,
}

struct State {
    reading: Reading,
    /// How many threads or tasks are in each phase.
    under_way: [isize; Phase::ALL.len()],
    since: Instant,
}

impl State {
    fn catch_up(&mut self) {
        let now = Instant::now();
        if let Some(first) = self.under_way.iter().position(|count| *count > 0) {
            self.reading.times[first] += now - self.since;
        }
        self.since = now;
    }
}

thread_local! {
    static CURRENT: RefCell<Option<Work>> = const { RefCell::new(None) };
}

/// What a thread is doing, and for whom.
struct Work {
    meter: Arc<Meter>,
    phase: Option<Phase>,
}

impl Work {
    fn count(&self, change: isize) {
        self.phase.into_iter().for_each(|phase| self.meter.count(phase, change));
    }
}

impl Meter {
    pub fn new(query: Option<Arc<Self>>) -> Arc<Self> {
        let (reading, under_way) = Default::default();
        let state = Mutex::new(State { reading, under_way, since: Instant::now() });
        Arc::new(Self { query, state })
    }

    pub fn read(&self) -> Reading {
        let mut state = self.state.lock();
        state.catch_up();
        state.reading
    }

    pub fn add_rows(&self, rows: usize, bytes: usize) {
        let reading = &mut self.state.lock().reading;
        (reading.rows, reading.bytes) = (reading.rows + rows, reading.bytes + bytes);
    }

    fn with_query(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.query.as_deref())
    }

    fn count(&self, phase: Phase, change: isize) {
        for meter in self.with_query() {
            let mut state = meter.state.lock();
            state.catch_up();
            state.under_way[phase as usize] += change;
        }
    }

    /// Makes this the thread's meter, and stops the clock of what the thread was doing.
    pub fn enter(self: &Arc<Self>, phase: Option<Phase>) -> Entered {
        let interrupted = switch(Some(Work { meter: Arc::clone(self), phase }));
        Entered { interrupted, _stays_on_thread: PhantomData }
    }

    pub fn waiting(self: &Arc<Self>, phase: Phase) -> Waiting {
        self.count(phase, 1);
        Waiting(Arc::clone(self), phase)
    }
}

fn switch(next: Option<Work>) -> Option<Work> {
    next.iter().for_each(|work| work.count(1));
    CURRENT.replace(next).inspect(|work| work.count(-1))
}

/// The thread goes back to its earlier work when this is dropped.
pub struct Entered {
    interrupted: Option<Work>,
    _stays_on_thread: PhantomData<*const ()>,
}

impl Drop for Entered {
    fn drop(&mut self) {
        switch(self.interrupted.take());
    }
}

/// The wait lasts until this is dropped.
pub struct Waiting(Arc<Meter>, Phase);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.count(self.1, -1);
    }
}

fn current() -> Option<Arc<Meter>> {
    CURRENT.with_borrow(|work| work.as_ref().map(|work| Arc::clone(&work.meter)))
}

pub fn waiting(phase: Phase) -> Option<Waiting> {
    current().map(|meter| meter.waiting(phase))
}

/// Gives the work to `block_on`. The thread's clock runs only while the work is polled.
pub fn blocking<W: Future, T>(work: W, block_on: impl FnOnce(Timed<W>) -> T) -> T {
    let phase = CURRENT.with_borrow(|work| work.as_ref()?.phase).unwrap_or(Phase::Computing);
    let _blocked = current().map(|meter| meter.enter(None));
    block_on(Timed { phase, ..inherit(work) })
}

pub fn spilled(bytes: usize) {
    let Some(meter) = current() else { return };
    meter.with_query().for_each(|meter| meter.state.lock().reading.spilled_bytes += bytes);
}

/// For rows that PostgreSQL has written without sending them.
pub fn wrote(rows: u64) {
    current().into_iter().for_each(|meter| meter.add_rows(rows as usize, 0));
}

pub fn event(what: &'static str) {
    current().into_iter().for_each(|meter| meter.state.lock().reading.event = Some(what));
}

/// Work that is a meter's whenever it is polled.
pub struct Timed<W> {
    meter: Option<Arc<Meter>>,
    phase: Phase,
    work: Pin<Box<W>>,
}

impl<W: Future> Future for Timed<W> {
    type Output = W::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<W::Output> {
        let _entered = self.meter.as_ref().map(|meter| meter.enter(Some(self.phase)));
        self.work.as_mut().poll(context)
    }
}

pub fn around<W: Future>(meter: Option<Arc<Meter>>, work: W) -> Timed<W> {
    Timed { meter, phase: Phase::Computing, work: Box::pin(work) }
}

/// For work that is about to be spawned.
pub fn inherit<W: Future>(work: W) -> Timed<W> {
    around(current(), work)
}

pub fn inherit_blocking<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let meter = current();
    move || {
        let _entered = meter.as_ref().map(|meter| meter.enter(Some(Phase::Computing)));
        work()
    }
}
