//! Notices the end of the process that started this one, even an end by SIGKILL.
//!
//! Linux's own signal for that follows the parent's thread, and a pipe stays open in its forks.

use std::os::unix::process::parent_id;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_millis(200);

/// Never returns if there is no parent to watch.
pub async fn ended(parent: Option<u32>) {
    let Some(parent) = parent else { return std::future::pending().await };
    while parent_id() == parent {
        tokio::time::sleep(INTERVAL).await;
    }
    tracing::info!(pid = parent, "that process is not the parent, or has ended");
}
