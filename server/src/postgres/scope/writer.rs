//! The connections of a write. They stand outside the snapshot of the query's reads.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::{Anchor, Scope};
use crate::error::Result;
use crate::postgres::connection::{Connection, Route};
use crate::postgres::options::Login;
use crate::postgres::pool::{Counted, Pooled, Slot};

/// A connection with no transaction open. Dropping it cancels its statement and rolls back.
pub struct Writer {
    pooled: Pooled,
    _counted: Counted,
}

impl Scope {
    /// The write's first connection, to be taken once its reads are opened and kept to its end. It
    /// waits its turn together with them, and goes one past the cap rather than wait for them.
    pub(in crate::postgres) async fn writer(
        self: &Arc<Self>,
        login: &Arc<Login>,
    ) -> Result<Writer> {
        self.unless_cancelled(async {
            let slot = self.share(&login.address).await.first_slot().await;
            let writer = self.connect_writer(slot, login, None).await?;
            *self.written.lock() = Some(Anchor::of(&writer));
            Ok(writer)
        })
        .await
    }

    /// Another connection, if one is free and no other query waits for it.
    pub(in crate::postgres) async fn try_extra_writer(&self, login: &Arc<Login>) -> Option<Writer> {
        let database = self.database(&login.address);
        let slot = database.free_slot().filter(|_| !database.is_wanted())?;
        let anchor = self.written.lock().clone()?;
        let connecting = anchor.extra(self.connect_writer(slot, login, Some(&anchor.route)));
        let writer = self.unless_cancelled(connecting).await;
        writer.inspect_err(|error| tracing::warn!(%error, "writing on with fewer connections")).ok()
    }

    async fn connect_writer(
        &self,
        slot: Slot,
        login: &Arc<Login>,
        route: Option<&Route>,
    ) -> Result<Writer> {
        let counted = self.writers.enter();
        let mut pooled = slot.connect(login, route, None).await?;
        pooled.needs_reset = true;
        pooled.connection.query(&self.labelling(login, "SESSION")).await?;
        Ok(Writer { pooled, _counted: counted })
    }
}

impl Deref for Writer {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.pooled.connection
    }
}

impl DerefMut for Writer {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.pooled.connection
    }
}
