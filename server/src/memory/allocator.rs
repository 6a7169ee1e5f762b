//! The allocator. It returns freed memory to the system only while it is being used, so a server
//! that has fallen idle asks it to.
#![allow(unsafe_code)]

use std::iter::repeat_n;
use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(3);

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// SAFETY: this is the function's signature in mimalloc, and any thread may call it at any time.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

/// Runs for as long as it is polled.
pub async fn trim_while(is_idle: impl Fn() -> bool) {
    loop {
        tokio::time::sleep(PERIOD).await;
        if is_idle() {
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
