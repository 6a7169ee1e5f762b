//! The workers that a server was given, and which of them are worth asking now.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::execution::{SessionStateBuilder, TaskContext};
use futures::future::join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::net::lookup_host;
use tokio::time::timeout;

use super::link::{Dialer, Peer};
use crate::spark::origin;

const DEFAULT_PORT: u16 = 15003;
const LOOKUP_LIMIT: Duration = Duration::from_secs(3);
/// A worker that has kept a query waiting in vain is passed over for this many times as long.
const REST_FACTOR: u32 = 10;

/// An entry of `--workers`.
#[derive(Clone)]
pub struct WorkerName {
    host: String,
    port: u16,
}

impl FromStr for WorkerName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|port| *port > 0)),
            None => (text, Some(DEFAULT_PORT)),
        };
        let host = url::Host::parse(host).ok().map(|host| match host {
            url::Host::Ipv6(address) => IpAddr::from(address).to_string(),
            other => other.to_string(),
        });
        host.zip(port).map(|(host, port)| Self { host, port }).ok_or("expected HOST or HOST:PORT")
    }
}

pub struct Workers {
    names: Vec<WorkerName>,
    pub(super) dialer: Arc<Dialer>,
    /// From which a scan of one statement is worth sending.
    pub(super) least_rows: usize,
    /// Knows the functions that a worker knows by name.
    pub(super) context: Arc<TaskContext>,
    /// Until when each is passed over.
    resting: Mutex<HashMap<SocketAddr, Instant>>,
}

impl Workers {
    pub fn new(names: Vec<WorkerName>, dialer: Arc<Dialer>, least_rows: usize) -> Arc<Self> {
        origin::remember_from_now_on();
        let context = SessionStateBuilder::new_with_default_features().build().task_ctx();
        Arc::new(Self { names, dialer, least_rows, context, resting: Mutex::default() })
    }

    /// In a random order.
    pub(super) async fn candidates(&self) -> Vec<Peer> {
        let found = join_all(self.names.iter().map(WorkerName::peers)).await;
        let mut resting = self.resting.lock();
        resting.retain(|_, until| *until > Instant::now());
        let peers = found.into_iter().flatten().unique_by(|peer| peer.address);
        let mut peers = peers.filter(|peer| !resting.contains_key(&peer.address)).collect_vec();
        peers.shuffle(&mut rand::rng());
        peers
    }

    pub(super) fn rest(&self, peer: &Peer, wasted: Duration) {
        self.resting.lock().insert(peer.address, Instant::now() + wasted * REST_FACTOR);
    }
}

impl WorkerName {
    async fn peers(&self) -> Vec<Peer> {
        let Self { host, port } = self;
        let found = timeout(LOOKUP_LIMIT, lookup_host((host.as_str(), *port))).await;
        let mut addresses = match found.unwrap_or_else(|late| Err(late.into())) {
            Ok(addresses) => addresses.collect_vec(),
            Err(error) => {
                tracing::warn!(worker = %host, %error, "a worker's name was not found");
                Vec::new()
            }
        };
        // A machine that has both kinds of address is one worker.
        if addresses.iter().any(SocketAddr::is_ipv4) {
            addresses.retain(SocketAddr::is_ipv4);
        }
        addresses.into_iter().map(|address| Peer { address, host: host.clone() }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::WorkerName;

    #[test]
    fn names_are_read_with_or_without_a_port() {
        let read = |text: &str| text.parse().ok().map(|WorkerName { host, port }| (host, port));
        assert_eq!(read("a.example"), Some(("a.example".into(), 15003)));
        assert_eq!(read(" 10.0.0.1:7"), Some(("10.0.0.1".into(), 7)));
        assert_eq!(read("[::1]"), Some(("::1".into(), 15003)));
        assert_eq!(read("[::1]:7"), Some(("::1".into(), 7)));
        for text in ["", ":7", "a:", "a:0", "a:70000", "a b:7", "http://a:7"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
