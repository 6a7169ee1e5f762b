//! What one client keeps on the server between requests.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::catalog::{Cache, Views};
use super::{Config, Engine};

pub struct Session {
    pub(super) engine: Arc<Engine>,
    pub(super) views: Views,
    pub(super) cache: Cache,
    config: Config,
    /// The chunks of large `createDataFrame` inputs, by their hash.
    artifacts: Mutex<HashMap<String, Bytes>>,
}

impl Session {
    pub fn new(engine: Arc<Engine>) -> Arc<Self> {
        Arc::new(Self {
            engine,
            views: Views::default(),
            cache: Cache::default(),
            config: Config::default(),
            artifacts: Mutex::default(),
        })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn store_artifact(&self, hash: String, data: Bytes) {
        self.artifacts.lock().insert(hash, data);
    }

    pub fn has_artifact(&self, hash: &str) -> bool {
        self.artifacts.lock().contains_key(hash)
    }

    pub(super) fn artifact(&self, hash: &str) -> Option<Bytes> {
        self.artifacts.lock().get(hash).cloned()
    }
}
