//! Keeps the server answering while it plans.

use std::future::poll_fn;
use std::pin::pin;

/// Awaits a step that may compute for seconds between its awaits, as planning a deep query does.
///
/// On an ordinary worker that would hold up the worker's other tasks, and all sockets too if the
/// other workers are asleep. So another thread takes over the worker's tasks during each poll.
pub async fn aside<T>(step: impl Future<Output = T>) -> T {
    let mut step = pin!(step);
    poll_fn(|context| tokio::task::block_in_place(|| step.as_mut().poll(context))).await
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn other_tasks_run_while_a_step_holds_its_thread() {
        let step = async {
            let (sender, receiver) = mpsc::channel();
            tokio::spawn(async move { sender.send(()) });
            receiver.recv_timeout(Duration::from_secs(30))
        };
        assert_eq!(tokio::spawn(aside(step)).await.unwrap(), Ok(()));
    }
}
