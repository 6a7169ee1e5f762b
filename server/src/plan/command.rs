//! Plans that are run for their effect.

use sparkgres_proto as pb;
use sparkgres_proto::command::CommandType;

use super::relation::postgres_format;
use super::resolver::{Resolver, required};
use crate::error::{Error, Result};

impl Resolver<'_> {
    pub fn command(&self, command: &pb::Command) -> Result<Option<pb::Relation>> {
        let registry = &self.session.registry;
        let feature = match required(command.command_type.as_ref(), "a command")? {
            // Scripts written for other servers register a Python source that we serve natively.
            CommandType::RegisterDataSource(source) if postgres_format(&source.name).is_some() => {
                return Ok(None);
            }
            CommandType::RegisterDataSource(source) => {
                return self.register(&registry.sources, &source.name, source).map(|()| None);
            }
            CommandType::RegisterFunction(own) if self.python_kind(own).is_some() => {
                return self.register(&registry.functions, &own.function_name, own).map(|()| None);
            }
            CommandType::RegisterFunction(_) => "functions in Scala or Java",
            CommandType::RegisterTableFunction(own) => {
                return self.register(&registry.tables, &own.function_name, own).map(|()| None);
            }
            CommandType::SqlCommand(message) => return self.sql_command(message).map(Some),
            CommandType::CreateDataframeView(message) => {
                return self.create_dataframe_view(message).map(|()| None);
            }
            CommandType::WriteOperation(message) => return self.write(message).map(|()| None),
            CommandType::WriteOperationV2(_) => "writeTo; use `write`",
            CommandType::MergeIntoTableCommand(_) => "mergeInto",
            CommandType::WriteStreamOperationStart(_)
            | CommandType::StreamingQueryCommand(_)
            | CommandType::StreamingQueryManagerCommand(_)
            | CommandType::StreamingQueryListenerBusCommand(_) => "streaming",
            CommandType::GetResourcesCommand(_) | CommandType::CreateResourceProfileCommand(_) => {
                "resource profiles"
            }
            CommandType::CheckpointCommand(_)
            | CommandType::RemoveCachedRemoteRelationCommand(_) => "checkpoints",
            CommandType::MlCommand(_) => "ML",
            CommandType::PipelineCommand(_) => "pipelines",
            CommandType::ExecuteExternalCommand(_) | CommandType::Extension(_) => {
                "external commands"
            }
        };
        Err(Error::unsupported(feature))
    }
}
