//! The process's threads: one runtime for the network, and one for each query.
//!
//! Tokio cannot take a thread away from a task, and one batch can compute for seconds. So queries
//! share threads neither with the ports nor with each other, and the kernel divides the cores among
//! them. A query's tasks yield often, so that it stops soon when it is cancelled (`slices`).

mod roaming;
mod slices;

use std::io;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::task::AbortOnDropHandle;

pub use self::roaming::Roaming;
pub use self::slices::sliced;

/// The stack that a thread needs to decode, clone and drop the deepest plan, in a build without
/// optimisation too. It is address space: only the pages that a plan touches take memory.
const STACK_BYTES: usize = 512 << 20;
/// Queries share runtimes once these would have more threads, or their number leaves these bounds.
const MOST_THREADS: usize = 512;
const RUNTIMES: (usize, usize) = (8, 64);
/// The time for threads to end their work when the process stops.
const LAST_WORK: Duration = Duration::from_secs(1);

static NETWORK: OnceLock<Handle> = OnceLock::new();
/// The queries' runtimes, each with a token that its users hold. None ends before the process,
/// since a query leaves tasks behind, such as the one that resets its connection.
static ENGINES: Mutex<Vec<(Runtime, Arc<()>)>> = Mutex::new(Vec::new());

/// Runs the process's work on the network's runtime.
pub fn run<T>(work: impl Future<Output = T>) -> io::Result<T> {
    slices::apply_to_datafusion();
    let network = runtime("network")?;
    NETWORK.get_or_init(|| network.handle().clone());
    let outcome = network.block_on(work);
    let engines = std::mem::take(&mut *ENGINES.lock());
    let deadline = Instant::now() + LAST_WORK;
    for runtime in engines.into_iter().map(|(runtime, _)| runtime).chain([network]) {
        runtime.shutdown_timeout(deadline.saturating_duration_since(Instant::now()));
    }
    Ok(outcome)
}

pub fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// For the tasks of connections that several queries use.
pub fn network() -> Handle {
    NETWORK.get().cloned().unwrap_or_else(Handle::current)
}

pub fn all() -> Vec<Handle> {
    ENGINES.lock().iter().map(|(runtime, _)| runtime.handle().clone()).chain([network()]).collect()
}

/// Threads that nothing else is given, for as long as a clone of this lives.
#[derive(Clone)]
pub struct Threads {
    runtime: Handle,
    _token: Arc<()>,
}

impl Threads {
    /// The first runtime that is free, so that a quiet server uses only one.
    pub fn reserve() -> Self {
        let mut engines = ENGINES.lock();
        let most = (MOST_THREADS / network().metrics().num_workers()).clamp(RUNTIMES.0, RUNTIMES.1);
        if engines.len() < most && engines.iter().all(|(_, token)| Arc::strong_count(token) > 1) {
            match runtime("query") {
                Ok(runtime) => engines.push((runtime, Arc::default())),
                Err(error) => tracing::warn!(%error, "a query shares its threads with others"),
            }
        }
        match engines.iter().min_by_key(|(_, token)| Arc::strong_count(token)) {
            Some((runtime, token)) => {
                Self { runtime: runtime.handle().clone(), _token: Arc::clone(token) }
            }
            None => Self { runtime: network(), _token: Arc::default() },
        }
    }

    /// Starts the work at once. Dropping the result aborts it, and a panic is passed on.
    pub fn run<W>(self, work: W) -> impl Future<Output = W::Output> + use<W>
    where
        W: Future<Output: Send> + Send + 'static,
    {
        let task = AbortOnDropHandle::new(self.runtime.clone().spawn(async move {
            let _reserved = self;
            sliced(work).await
        }));
        async {
            match task.await.map_err(|error| error.try_into_panic()) {
                Ok(outcome) => outcome,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                // The process is ending.
                Err(Err(_)) => std::future::pending().await,
            }
        }
    }
}

fn runtime(name: &str) -> io::Result<Runtime> {
    Builder::new_multi_thread()
        .thread_name(name)
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()
}
