//! The Python functions and data sources that a session has registered by name.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sparkgres_proto as pb;

use crate::error::Result;
use crate::memory::KeptPlan;
use crate::plan::resolver::Resolver;

#[derive(Default)]
pub struct Registry {
    pub functions: ByName<pb::CommonInlineUserDefinedFunction>,
    pub tables: ByName<pb::CommonInlineUserDefinedTableFunction>,
    pub sources: ByName<pb::CommonInlineUserDefinedDataSource>,
}

/// Case does not count.
#[derive(Default)]
pub struct ByName<T>(Mutex<HashMap<String, (Arc<T>, KeptPlan)>>);

impl<T> ByName<T> {
    pub fn get(&self, name: &str) -> Option<Arc<T>> {
        let all = self.0.lock();
        (!all.is_empty()).then(|| all.get(&name.to_lowercase()))?.map(|it| Arc::clone(&it.0))
    }

    fn names(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }
}

impl Registry {
    pub fn function_names(&self) -> Vec<String> {
        [self.functions.names(), self.tables.names()].concat()
    }
}

impl Resolver<'_> {
    pub fn register<T>(&self, among: &ByName<T>, name: &str, message: &T) -> Result<()>
    where
        T: prost::Message + Clone,
    {
        self.session.python.python.check_allowed()?;
        let counted = self.session.engine.memory.keep_plan(message)?;
        among.0.lock().insert(name.to_lowercase(), (Arc::new(message.clone()), counted));
        Ok(())
    }
}
