//! What one client keeps on the server between requests.

use std::sync::Arc;

use parking_lot::Mutex;

use super::catalog::{Cache, Namespace, Views};
use super::python::Registry;
use super::{Config, Engine, Uploads};
use crate::python::Pool;

pub struct Session {
    pub(super) engine: Arc<Engine>,
    pub(super) views: Views,
    pub(super) cache: Cache,
    /// What `USE` chose.
    pub(super) namespace: Mutex<Option<Namespace>>,
    pub uploads: Uploads,
    pub python: Arc<Pool>,
    pub(super) registry: Registry,
    config: Config,
}

impl Session {
    pub fn new(engine: Arc<Engine>) -> Arc<Self> {
        Arc::new(Self {
            uploads: Uploads::new(&engine.memory),
            python: Pool::new(Arc::clone(&engine.python)),
            registry: Registry::default(),
            engine,
            views: Views::default(),
            cache: Cache::default(),
            config: Config::default(),
            namespace: Mutex::default(),
        })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }
}
