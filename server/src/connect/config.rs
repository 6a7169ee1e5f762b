//! The Config call: `spark.conf` in the client.

use std::collections::HashMap;

use sparkgres_proto as pb;
use sparkgres_proto::config_request::operation::OpType;

use super::session::Session;
use crate::error::{Class, Error, Result};

pub fn answer(session: &Session, request: pb::ConfigRequest) -> Result<pb::ConfigResponse> {
    let config = session.state.config();
    let operation = request.operation.and_then(|operation| operation.op_type);
    let mut pairs = Vec::new();
    let mut reply = |key, value| pairs.push(pb::KeyValue { key, value });
    let mut warnings = Vec::new();
    match operation.ok_or_else(|| Error::unsupported("this kind of Config request"))? {
        OpType::Set(set) => {
            for pb::KeyValue { key, value } in &set.pairs {
                let missing = || Error::invalid(format!("The setting {key} needs a value."));
                match value.as_ref().ok_or_else(missing).and_then(|value| config.set(key, value)) {
                    Err(error) if set.silent() => warnings.push(error.to_string()),
                    outcome => outcome?,
                }
            }
        }
        OpType::Get(get) => {
            for key in get.keys {
                let value = config.get(&key).ok_or_else(|| not_found(&key))?;
                reply(key, Some(value));
            }
        }
        OpType::GetWithDefault(get) => {
            // The caller's default takes the place of the setting's own.
            let set: HashMap<_, _> = config.all().into_iter().collect();
            for pb::KeyValue { key, value: default } in get.pairs {
                let value = set.get(&key).cloned().or(default);
                reply(key, value);
            }
        }
        OpType::GetOption(get) => {
            for key in get.keys {
                let value = config.get(&key);
                reply(key, value);
            }
        }
        OpType::GetAll(get) => {
            for (key, value) in config.all() {
                if let Some(rest) = key.strip_prefix(get.prefix()) {
                    reply(rest.into(), Some(value));
                }
            }
        }
        OpType::Unset(unset) => unset.keys.iter().try_for_each(|key| config.unset(key))?,
        OpType::IsModifiable(ask) => {
            for key in ask.keys {
                let value = config.is_modifiable(&key).to_string();
                reply(key, Some(value));
            }
        }
    }
    Ok(pb::ConfigResponse {
        session_id: session.id.clone(),
        server_side_session_id: session.server_id.clone(),
        pairs,
        warnings,
    })
}

fn not_found(key: &str) -> Error {
    let message = format!("The setting \"{key}\" is not set and has no default.");
    Error::new(Class::NoSuchElement, "SQL_CONF_NOT_FOUND", message)
        .with_parameter("sqlConf", format!("\"{key}\""))
        .with_sql_state("42K0I")
}
