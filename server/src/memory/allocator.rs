//! The allocator. It returns freed memory to the system only while it is being used, so a server
//! that has fallen idle asks it to. It also waits a second before it does, and a step that spills
//! can free several times the memory limit in that time, so the pool makes it [`hurry`].
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};
use std::iter::repeat_n;
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(3);
/// mimalloc's `mi_option_purge_delay`, and the milliseconds that it is set to in a hurry.
const PURGE_DELAY: c_int = 15;
const SHORT_DELAY: c_long = 10;

static USUAL_DELAY: LazyLock<c_long> = LazyLock::new(|| mi_option_get(PURGE_DELAY));
static HURRIES: AtomicBool = AtomicBool::new(false);

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// SAFETY: these are the functions' signatures in mimalloc, and any thread may call them at any time.
// An option is one word, and either of its values is right.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
    safe fn mi_option_get(option: c_int) -> c_long;
    safe fn mi_option_set(option: c_int, value: c_long);
}

/// Has freed memory returned promptly, until the server is next idle.
pub fn hurry() {
    if !HURRIES.swap(true, Relaxed) {
        mi_option_set(PURGE_DELAY, SHORT_DELAY.min(*USUAL_DELAY));
        mi_collect(true);
    }
}

/// Runs for as long as it is polled.
pub async fn trim_while(is_idle: impl Fn() -> bool) {
    loop {
        tokio::time::sleep(PERIOD).await;
        if is_idle() {
            if HURRIES.swap(false, Relaxed) {
                mi_option_set(PURGE_DELAY, *USUAL_DELAY);
            }
            // Each worker has pages of its own. The pause leaves the next task to another.
            let runtimes = crate::threads::all();
            let workers = runtimes.iter().flat_map(|it| repeat_n(it, it.metrics().num_workers()));
            for runtime in workers {
                runtime.spawn(async {
                    mi_collect(true);
                    std::thread::sleep(Duration::from_millis(1));
                });
            }
        }
    }
}
