//! Questions about a plan that do not run it.

use std::hash::{DefaultHasher, Hash, Hasher};

use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::analyze_plan_request::Analyze;
use sparkgres_proto::analyze_plan_response::{self as answer, Result as Answer};
use sparkgres_proto::plan::OpType;
use sparkgres_proto::relation::RelType;

use super::relation;
use super::resolver::{Resolver, required};
use crate::error::{Error, Result};
use crate::spark::show;
use crate::spark::types::Type;

fn root(plan: &Option<pb::Plan>) -> Result<&pb::Relation> {
    match required(plan.as_ref().and_then(|plan| plan.op_type.as_ref()), "a root")? {
        OpType::Root(relation) => Ok(relation),
        _ => Err(Error::invalid("Only a query can be analysed, not a command.")),
    }
}

impl Resolver<'_> {
    pub fn analyze(&self, request: &Analyze) -> Result<Answer> {
        let frame = |plan: &Option<pb::Plan>| self.relation(root(plan)?);
        Ok(match request {
            Analyze::Schema(request) => {
                let schema = Some(Type::record(frame(&request.plan)?.fields()).to_proto());
                Answer::Schema(answer::Schema { schema })
            }
            Analyze::TreeString(request) => {
                let level = request.level.filter(|level| *level > 0).map(|level| level as usize);
                let tree_string = show::tree(&frame(&request.plan)?.fields(), level);
                Answer::TreeString(answer::TreeString { tree_string })
            }
            Analyze::Explain(request) => {
                let explain_string =
                    self.explain(&frame(&request.plan)?, request.explain_mode())?;
                Answer::Explain(answer::Explain { explain_string })
            }
            Analyze::IsLocal(request) => {
                let is_local =
                    matches!(relation::kind(root(&request.plan)?)?, RelType::LocalRelation(_));
                Answer::IsLocal(answer::IsLocal { is_local })
            }
            Analyze::IsStreaming(request) => {
                frame(&request.plan)?;
                Answer::IsStreaming(answer::IsStreaming { is_streaming: false })
            }
            Analyze::InputFiles(request) => {
                let files = frame(&request.plan)?.input_files()?;
                Answer::InputFiles(answer::InputFiles { files })
            }
            Analyze::DdlParse(request) => {
                let (text, switches) = (&request.ddl_string, self.settings.switches);
                let parsed = Some(crate::sql::parse_schema_under(text, switches)?);
                Answer::DdlParse(answer::DdlParse { parsed })
            }
            Analyze::JsonToDdl(request) => {
                let ddl_string = ddl(&Type::from_json(&request.json_string)?);
                Answer::JsonToDdl(answer::JsonToDdl { ddl_string })
            }
            Analyze::SemanticHash(request) => {
                let mut hasher = DefaultHasher::new();
                self.meaning(&request.plan)?.hash(&mut hasher);
                Answer::SemanticHash(answer::SemanticHash { result: hasher.finish() as i32 })
            }
            Analyze::SameSemantics(request) => {
                let result =
                    self.meaning(&request.target_plan)? == self.meaning(&request.other_plan)?;
                Answer::SameSemantics(answer::SameSemantics { result })
            }
            Analyze::Persist(request) => {
                let relation = required(request.relation.as_ref(), "a relation")?;
                self.relation(relation)?;
                self.session.cache.add(
                    relation,
                    request.storage_level,
                    &self.session.engine.memory,
                )?;
                Answer::Persist(answer::Persist {})
            }
            Analyze::Unpersist(request) => {
                self.session.cache.remove(required(request.relation.as_ref(), "a relation")?);
                Answer::Unpersist(answer::Unpersist {})
            }
            Analyze::GetStorageLevel(request) => {
                let level =
                    self.session.cache.level(required(request.relation.as_ref(), "a relation")?);
                let none = pb::StorageLevel { replication: 1, ..Default::default() };
                Answer::GetStorageLevel(answer::GetStorageLevel {
                    storage_level: Some(level.unwrap_or(none)),
                })
            }
            Analyze::SparkVersion(_) => {
                return Err(Error::internal("The service tells the version."));
            }
        })
    }

    /// Text that is equal for plans that differ only in plan ids and aliases.
    fn meaning(&self, plan: &Option<pb::Plan>) -> Result<String> {
        let noise = regex::Regex::new(r#"plan_id: Some\(\d+\)|, name: \[[^\]]*\], metadata"#);
        let noise = noise.map_err(|error| Error::internal(error.to_string()))?;
        Ok(noise.replace_all(&format!("{:?}", root(plan)?), "").into_owned())
    }
}

fn ddl(ty: &Type) -> String {
    let Type::Struct(fields) = ty else { return ty.sql() };
    let column = |field: &crate::spark::types::Field| {
        let plain = field.name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let name =
            if plain { field.name.clone() } else { super::expression::names::quote([&field.name]) };
        format!("{name} {}{}", field.ty.sql(), if field.nullable { "" } else { " NOT NULL" })
    };
    fields.iter().map(column).join(",")
}
