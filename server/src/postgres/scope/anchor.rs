//! The server that a query's first connection reached, which its other connections must reach too.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Class, Error, Result};
use crate::postgres::connection::{Connection, Route};

/// A pooler with no backend to spare queues a connection until the query's first one lets go.
const POOLER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Serialize, Deserialize)]
pub struct Anchor {
    pub route: Route,
    behind_pooler: bool,
}

impl Anchor {
    pub fn of(connection: &Connection) -> Self {
        Self { route: connection.route().clone(), behind_pooler: connection.is_behind_pooler() }
    }

    /// Gives up on an extra connection that would keep the query waiting for itself.
    pub async fn extra<T>(&self, connecting: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = if self.behind_pooler { POOLER_PATIENCE } else { Duration::MAX };
        let outcome = tokio::time::timeout(limit, connecting).await;
        outcome
            .unwrap_or_else(|_| Err(Error::plain(Class::Spark, "The pooler has no backend free.")))
    }
}
