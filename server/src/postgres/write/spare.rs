//! A second connection beside a write's own, for work that can be left undone.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Task;
use crate::error::Result;
use crate::postgres::Scope;
use crate::postgres::connection::{Connection, Route, Row};
use crate::postgres::options::Login;
use crate::postgres::pool::Need;

const TIME_LIMIT: Duration = Duration::from_secs(5);

pub struct Spare {
    scope: Weak<Scope>,
    login: Arc<Login>,
    route: Route,
}

impl Spare {
    /// `None` where a second connection is forbidden, would run the user's init statement again,
    /// or might wait for the writer's own backend.
    pub fn beside(writer: &Connection, task: &Task) -> Option<Self> {
        let (login, route) = (Arc::clone(writer.login()), writer.route().clone());
        let is_unfit = task.options.one_connection
            || login.init_statement.is_some()
            || writer.is_behind_pooler();
        (!is_unfit).then(|| Self { scope: Arc::downgrade(&task.scope), login, route })
    }

    /// `None` if no connection is spare just now.
    pub async fn query(&self, sql: &str) -> Result<Option<Vec<Row>>> {
        let Some(slot) = self.scope.upgrade().and_then(|scope| scope.spare_slot()) else {
            return Ok(None);
        };
        let mut pooled = slot.open(&self.login, Some(&self.route), Need::Optional).await?;
        pooled.connection.set_query_timeout(Some(TIME_LIMIT));
        pooled.connection.query(sql).await.map(Some)
    }
}
