//! The connection of a write. It stands outside the snapshot of the query's reads.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Scope;
use crate::error::Result;
use crate::postgres::connection::Connection;
use crate::postgres::options::Login;
use crate::postgres::pool::{Counted, Pooled, Slot};

/// A connection with no transaction open. Dropping it cancels its statement and rolls back.
pub struct Writer {
    pooled: Pooled,
    _counted: Counted,
}

impl Scope {
    /// The write's connection, to be taken once its reads are opened. It waits its turn together
    /// with them, and goes one past the cap rather than wait for those that have started.
    pub(in crate::postgres) async fn writer(
        self: &Arc<Self>,
        login: &Arc<Login>,
    ) -> Result<Writer> {
        self.unless_cancelled(async {
            let slot = self.share(&login.address).await.first_slot().await;
            let counted = self.writers.enter();
            let mut pooled = slot.connect(login, None, None).await?;
            pooled.needs_reset = true;
            pooled.connection.query(&self.labelling(login, "SESSION")).await?;
            Ok(Writer { pooled, _counted: counted })
        })
        .await
    }

    /// A slot for work that can be left undone, while more than half of the cap is free.
    pub(in crate::postgres) fn spare_slot(&self, login: &Login) -> Option<Slot> {
        let database = self.database(&login.address);
        (database.free_slots() > self.connection_cap() / 2).then(|| database.free_slot())?
    }

    /// Whether the query has named this login's database so far.
    pub(in crate::postgres) fn uses(&self, login: &Login) -> bool {
        self.named.lock().contains_key(&login.address)
    }

    /// Sets a slot aside for reads beside the writer, if they are sure to get a backend. A pooler
    /// may have only the one.
    pub(in crate::postgres) async fn reserve_beside(self: &Arc<Self>, writer: &Writer) -> bool {
        !writer.is_behind_pooler() && self.share(&writer.login().address).await.reserve().await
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
