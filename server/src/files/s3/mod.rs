//! Object storage that speaks S3.
//!
//! An `s3://` path is kept as a relative `Path` that begins with its scheme, whereas a local one is
//! always absolute. Its [`Location`] names a [`Bucket`], which is reached with the `login` that the
//! client's `settings` and the server's variables make. An [`Object`] is read by ranges.

mod bucket;
mod login;
mod object;
mod settings;
mod transport;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use object_store::aws::AmazonS3;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

pub use self::bucket::Bucket;
use self::login::Login;
pub use self::object::{Object, ObjectReader};
pub use self::settings::S3Settings;
use crate::access::Access;
pub use crate::access::Location;
use crate::error::Result;

const KEPT_CLIENTS: usize = 32;

/// The buckets of one read or write.
pub struct Buckets {
    settings: S3Settings,
    runtime: Handle,
    cancel: CancellationToken,
    open: Mutex<HashMap<String, Bucket>>,
}

impl Buckets {
    pub fn new(settings: S3Settings, cancel: CancellationToken) -> Self {
        Self { settings, runtime: Handle::current(), cancel, open: Mutex::default() }
    }

    /// Refuses what the operator does not allow, and a login that is not whole. Sends no request.
    pub fn open(&self, location: &Location, access: &Access) -> Result<Bucket> {
        access.object(location)?;
        let mut open = self.open.lock();
        if let Some(bucket) = open.get(&location.bucket) {
            return Ok(bucket.clone());
        }
        let login = Arc::new(Login::new(&location.bucket, &self.settings, access)?);
        let (runtime, cancel) = (self.runtime.clone(), self.cancel.clone());
        let bucket = Bucket { client: client(&login)?, login, runtime, cancel };
        open.insert(location.bucket.clone(), bucket.clone());
        Ok(bucket)
    }
}

/// A client outlives its request, and with it its connections and a role's temporary keys.
fn client(login: &Arc<Login>) -> Result<AmazonS3> {
    static KEPT: Mutex<VecDeque<(Arc<Login>, AmazonS3)>> = Mutex::new(VecDeque::new());
    if let Some((_, client)) = KEPT.lock().iter().find(|(known, _)| known == login) {
        return Ok(client.clone());
    }
    let client = login.connect()?;
    let mut kept = KEPT.lock();
    kept.push_front((login.clone(), client.clone()));
    kept.truncate(KEPT_CLIENTS);
    Ok(client)
}
