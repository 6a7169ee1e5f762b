//! The short calls: AnalyzePlan, Interrupt and ReleaseExecute.

use sparkgres_proto as pb;
use sparkgres_proto::analyze_plan_request::Analyze;
use sparkgres_proto::analyze_plan_response as analysis;
use sparkgres_proto::interrupt_request::{Interrupt, InterruptType};
use sparkgres_proto::release_execute_request::Release;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::decode;
use super::session::{Session, parse_handle};
use crate::error::{Error, Result};
use crate::plan::Job;
use crate::spark::SPARK_VERSION;
use crate::threads::Threads;

pub async fn analyze(
    session: &Session,
    request: pb::AnalyzePlanRequest,
) -> Result<pb::AnalyzePlanResponse> {
    let result = match request.analyze {
        None => return Err(Error::unsupported("this kind of AnalyzePlan request")),
        Some(Analyze::SparkVersion(_)) => {
            analysis::Result::SparkVersion(analysis::SparkVersion { version: SPARK_VERSION.into() })
        }
        Some(mut question) => {
            let cancel = CancellationToken::new();
            let job = Job::new(session.state.clone(), Uuid::new_v4().to_string(), cancel.clone())?;
            // This future is dropped if the client goes away.
            let guard = cancel.drop_guard();
            let work = Threads::reserve().run(async move {
                plans(&mut question).into_iter().flatten().try_for_each(decode::decompress)?;
                job.analyze(question).await
            });
            let result = work.await;
            guard.disarm();
            result?
        }
    };
    Ok(pb::AnalyzePlanResponse {
        session_id: session.id.clone(),
        server_side_session_id: session.server_id.clone(),
        result: Some(result),
    })
}

fn plans(question: &mut Analyze) -> [Option<&mut pb::Plan>; 2] {
    let plan = match question {
        Analyze::SameSemantics(q) => return [q.target_plan.as_mut(), q.other_plan.as_mut()],
        Analyze::Schema(q) => q.plan.as_mut(),
        Analyze::Explain(q) => q.plan.as_mut(),
        Analyze::TreeString(q) => q.plan.as_mut(),
        Analyze::IsLocal(q) => q.plan.as_mut(),
        Analyze::IsStreaming(q) => q.plan.as_mut(),
        Analyze::InputFiles(q) => q.plan.as_mut(),
        Analyze::SemanticHash(q) => q.plan.as_mut(),
        Analyze::SparkVersion(_)
        | Analyze::DdlParse(_)
        | Analyze::JsonToDdl(_)
        | Analyze::Persist(_)
        | Analyze::Unpersist(_)
        | Analyze::GetStorageLevel(_) => None,
    };
    [plan, None]
}

pub fn interrupt(
    session: &Session,
    request: &pb::InterruptRequest,
) -> Result<pb::InterruptResponse> {
    let interrupted_ids = match (request.interrupt_type(), &request.interrupt) {
        (InterruptType::All, _) => session.interrupt(|_| true),
        (InterruptType::Tag, Some(Interrupt::OperationTag(tag))) => {
            session.interrupt(|operation| operation.tags.contains(tag))
        }
        (InterruptType::OperationId, Some(Interrupt::OperationId(id))) => {
            let id = Uuid::try_parse(id).ok();
            session.interrupt(|operation| Some(operation.id) == id)
        }
        _ => return Err(Error::invalid("An interrupt must name all, a tag or an operation id.")),
    };
    Ok(pb::InterruptResponse {
        session_id: session.id.clone(),
        server_side_session_id: session.server_id.clone(),
        interrupted_ids,
    })
}

pub fn release_execute(
    session: &Session,
    request: pb::ReleaseExecuteRequest,
) -> Result<pb::ReleaseExecuteResponse> {
    match request.release {
        Some(Release::ReleaseAll(_)) => session.remove(parse_handle(&request.operation_id)?),
        Some(Release::ReleaseUntil(until)) => {
            // The client sends releases from several threads, so one may follow the last.
            if let Ok(operation) = session.operation(&request.operation_id) {
                operation.release_until(&until.response_id)?;
            }
        }
        None => return Err(Error::invalid("A release must say what to release.")),
    }
    Ok(pb::ReleaseExecuteResponse {
        session_id: session.id.clone(),
        server_side_session_id: session.server_id.clone(),
        operation_id: Some(request.operation_id),
    })
}
