//! Temporary views. A view keeps its relation message, which is resolved anew for each use.

use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;
use sparkgres_proto as pb;

use super::Namespace;
use crate::error::{Error, Result};
use crate::memory::KeptPlan;
use crate::plan::expression::names::quote;
use crate::plan::resolver::Resolver;

/// The database of the views that all sessions share.
pub const GLOBAL: &str = "global_temp";

/// Views by whether they are global, and by their name as it is compared.
pub type ViewMap = BTreeMap<(bool, String), Arc<View>>;

pub struct View {
    pub name: String,
    pub relation: pb::Relation,
    /// A view made from a DataFrame goes on reading the views that it read then, even if they are
    /// replaced. A view made in SQL reads the current ones.
    pub pinned: Option<Arc<ViewMap>>,
    /// Where its short table names are looked for.
    pub namespace: Namespace,
    _counted: KeptPlan,
}

#[derive(Default)]
pub struct Views(Mutex<ViewMap>);

pub struct Definition {
    pub name: Vec<String>,
    pub relation: pb::Relation,
    pub global: bool,
    pub replace: bool,
    pub pin: bool,
}

pub fn not_found(name: &[String]) -> Error {
    let name = quote(name);
    let message =
        format!("The table or view {name} cannot be found. Check its spelling and qualifier.");
    Error::analysis("TABLE_OR_VIEW_NOT_FOUND", message).with_parameter("relationName", name)
}

impl Resolver<'_> {
    fn views(&self, global: bool) -> &Mutex<ViewMap> {
        if global { &self.session.engine.global_views.0 } else { &self.session.views.0 }
    }

    fn view_key(&self, name: &[String]) -> Option<(bool, String)> {
        let (global, name) = match name {
            [name] => (false, name),
            [database, name] if database.eq_ignore_ascii_case(GLOBAL) => (true, name),
            _ => return None,
        };
        Some((
            global,
            if self.settings.case_sensitive { name.clone() } else { name.to_lowercase() },
        ))
    }

    pub(super) fn find_view(&self, name: &[String]) -> Option<Arc<View>> {
        let key = self.view_key(name)?;
        if let Some(pinned) = &self.environment.borrow().pinned {
            return pinned.get(&key).cloned();
        }
        let view = self.views(key.0).lock().get(&key).cloned()?;
        self.views_used.borrow_mut().insert(key, view.clone());
        Some(view)
    }

    pub(super) fn list_views(&self, global: bool) -> Vec<Arc<View>> {
        self.views(global).lock().values().cloned().collect()
    }

    pub fn create_dataframe_view(&self, message: &pb::CreateDataFrameViewCommand) -> Result<()> {
        let name = crate::sql::parse_name(&message.name).map_err(|_| {
            Error::analysis("INVALID_VIEW_NAME", format!("Invalid view name: {}.", message.name))
        })?;
        let relation = crate::plan::resolver::required(message.input.as_ref(), "an input")?.clone();
        self.create_view(Definition {
            name,
            relation,
            global: message.is_global,
            replace: message.replace,
            pin: true,
        })
    }

    pub(super) fn create_view(&self, definition: Definition) -> Result<()> {
        let Definition { name, relation, global, replace, pin } = definition;
        let (Some((_, key)), [own]) = (self.view_key(&name), &name[..]) else {
            let message = format!("A temporary view's name has one part, unlike {}.", quote(&name));
            return Err(Error::analysis("TEMP_VIEW_NAME_TOO_MANY_NAME_PARTS", message));
        };
        let (key, check) = ((global, key), Resolver::new(self.job, false));
        let frame = check.relation(&relation)?;
        let used = check.views_used.into_inner();
        // SQL may define a view by the DataFrame that it replaces.
        let pin = pin || used.get(&key).is_some_and(|old| old.pinned.is_some());
        if !pin {
            if used.contains_key(&key) {
                let message = format!("The view {} would be defined by itself.", quote(&name));
                return Err(Error::analysis("RECURSIVE_VIEW", message));
            }
            let names = frame.columns.iter().map(|column| &column.field.name);
            if let Some([twice, _]) =
                names.array_combinations().find(|[a, b]| self.settings.same_name(a, b))
            {
                return Err(crate::plan::relation::already_exists(twice));
            }
        }
        let mut views = self.views(global).lock();
        if !replace && views.contains_key(&key) {
            let message =
                format!("The temporary view {} already exists. Drop or replace it.", quote(&name));
            return Err(Error::analysis("TEMP_TABLE_OR_VIEW_ALREADY_EXISTS", message));
        }
        let pinned = pin.then(|| Arc::new(used));
        let _counted = self.session.engine.memory.keep_plan(&relation)?;
        let view =
            View { name: own.clone(), relation, pinned, namespace: self.current(), _counted };
        if let Some(old) = views.insert(key, Arc::new(view)).filter(|old| old.pinned.is_none()) {
            self.session.cache.remove(&old.relation);
        }
        Ok(())
    }

    /// Says whether there was such a view. Its cached rows go with it.
    pub(super) fn drop_view(&self, name: &[String]) -> bool {
        let dropped = self.view_key(name).and_then(|key| self.views(key.0).lock().remove(&key));
        dropped.inspect(|view| self.session.cache.remove(&view.relation)).is_some()
    }
}
