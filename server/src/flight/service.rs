//! From Flight's calls, and the Flight SQL commands inside them, to what answers each.

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{
    Any, Command, DoPutPreparedStatementResult, DoPutUpdateResult, ProstMessageExt,
};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::client::Client;
use super::prepared::{self, Prepared};
use super::rows::{self, Messages, schema_bytes};
use super::status::{malformed, status};
use super::{catalog, options, statement};
use crate::error::{Error, Result};
use crate::plan::Bound;

const ACTIONS: [(&str, &str); 5] = [
    ("CreatePreparedStatement", "Checks a statement, and returns its handle."),
    ("ClosePreparedStatement", "Ends the use of a handle."),
    ("SetSessionOptions", "Sets the catalog, the schema or Spark's settings."),
    ("GetSessionOptions", "Returns the catalog and the schema."),
    ("CloseSession", "Frees the session's settings, views and caches."),
];

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub struct Service;

/// Answers a request for the client that the gate has found.
async fn reply<R, T, F>(request: Request<R>, answer: impl FnOnce(Client, R) -> F) -> Reply<T>
where
    F: Future<Output = Result<T>>,
{
    let (_, mut extensions, message) = request.into_parts();
    let client = extensions.remove().ok_or_else(|| Status::internal("The call has no client."))?;
    answer(client, message).await.map(Response::new).map_err(status)
}

fn replies<T: Send + 'static>(all: impl IntoIterator<Item = T>) -> Replies<T> {
    stream::iter(all.into_iter().map(Ok).collect::<Vec<_>>()).boxed()
}

fn refuse<T>(call: &str) -> Reply<T> {
    Err(status(Error::unsupported(format_args!("the Flight call {call}"))))
}

#[tonic::async_trait]
impl FlightService for Service {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Replies<FlightData>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    /// The login and its answer are both in headers, which the gate reads and writes.
    async fn handshake(
        &self,
        _: Request<Streaming<HandshakeRequest>>,
    ) -> Reply<Self::HandshakeStream> {
        Ok(Response::new(replies([HandshakeResponse::default()])))
    }

    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> Reply<FlightInfo> {
        reply(request, flight_info).await
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> Reply<SchemaResult> {
        reply(request, schema).await
    }

    async fn do_get(&self, request: Request<Ticket>) -> Reply<Self::DoGetStream> {
        Ok(reply(request, get).await?.map(|messages| messages.map_err(status).boxed()))
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> Reply<Self::DoPutStream> {
        let result = |bytes: Vec<u8>| replies([PutResult { app_metadata: bytes.into() }]);
        Ok(reply(request, put).await?.map(result))
    }

    async fn do_action(&self, request: Request<Action>) -> Reply<Self::DoActionStream> {
        Ok(reply(request, act).await?.map(|body| replies(body.map(arrow_flight::Result::new))))
    }

    async fn list_actions(&self, _: Request<Empty>) -> Reply<Self::ListActionsStream> {
        let action = |(name, what): (&str, &str)| ActionType {
            r#type: name.into(),
            description: what.into(),
        };
        Ok(Response::new(replies(ACTIONS.map(action))))
    }

    async fn list_flights(&self, _: Request<Criteria>) -> Reply<Self::ListFlightsStream> {
        refuse("ListFlights")
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> Reply<PollInfo> {
        refuse("PollFlightInfo")
    }

    async fn do_exchange(
        &self,
        _: Request<Streaming<FlightData>>,
    ) -> Reply<Self::DoExchangeStream> {
        refuse("DoExchange")
    }
}

fn command(bytes: &Bytes) -> Result<Command> {
    let any = Any::decode(bytes.clone()).ok().filter(|any| !any.type_url.is_empty());
    let any = any.ok_or_else(|| malformed("it holds no Flight SQL command"))?;
    Command::try_from(any).map_err(malformed)
}

fn outside_transactions(text: String, transaction: Option<Bytes>) -> Result<String> {
    match transaction.filter(|id| !id.is_empty()) {
        Some(_) => Err(Error::unsupported("transactions; each statement commits by itself")),
        None => Ok(text),
    }
}

/// The statement in a command, unless the command asks for a listing.
async fn statement_in(command: Command) -> Result<Option<Bound>> {
    Ok(match command {
        Command::CommandStatementQuery(it) => {
            Some(Bound::plain(outside_transactions(it.query, it.transaction_id)?))
        }
        Command::CommandPreparedStatementQuery(it) => {
            Some(Prepared::open(it.prepared_statement_handle)?.bound().await?)
        }
        _ => None,
    })
}

async fn flight_info(client: Client, descriptor: FlightDescriptor) -> Result<FlightInfo> {
    let command = command(&descriptor.cmd)?;
    let (schema, ticket) = match statement_in(command.clone()).await? {
        Some(bound) => {
            let (schema, ticket) = statement::query(&client, bound).await?;
            (schema.into(), Ticket::new(ticket.as_any().encode_to_vec()))
        }
        None => (catalog::schema(&command)?, Ticket::new(descriptor.cmd.clone())),
    };
    let info = FlightInfo::new().try_with_schema(&schema)?.with_descriptor(descriptor);
    Ok(info.with_endpoint(FlightEndpoint::new().with_ticket(ticket)).with_ordered(true))
}

async fn schema(client: Client, descriptor: FlightDescriptor) -> Result<SchemaResult> {
    let command = command(&descriptor.cmd)?;
    let schema = match statement_in(command.clone()).await? {
        Some(bound) => statement::schema(&client, &bound).await?.into(),
        None => catalog::schema(&command)?,
    };
    Ok(SchemaResult { schema: schema_bytes(&schema)? })
}

async fn get(client: Client, ticket: Ticket) -> Result<Messages> {
    match command(&ticket.ticket)? {
        Command::TicketStatementQuery(ticket) => statement::redeem(&client, ticket),
        listing => Ok(rows::of_batch(client.analyze(|job| catalog::list(job, listing)).await?)),
    }
}

async fn put(client: Client, mut upload: Streaming<FlightData>) -> Result<Vec<u8>> {
    let first = upload.message().await.map_err(|cause| malformed(cause.message()))?;
    let mut first = first.unwrap_or_default();
    let command = command(&first.flight_descriptor.take().unwrap_or_default().cmd)?;
    let upload = stream::iter([Ok(first)]).chain(upload);
    let bound = match command {
        Command::CommandPreparedStatementQuery(it) => {
            let handle = Prepared::open(it.prepared_statement_handle)?.bind(upload).await?.handle();
            let result = DoPutPreparedStatementResult { prepared_statement_handle: Some(handle) };
            return Ok(result.encode_to_vec());
        }
        Command::CommandPreparedStatementUpdate(it) => {
            Prepared::open(it.prepared_statement_handle)?.bind(upload).await?.bound().await?
        }
        Command::CommandStatementUpdate(it) => {
            Bound::plain(outside_transactions(it.query, it.transaction_id)?)
        }
        Command::CommandStatementIngest(_) => {
            return Err(Error::unsupported("bulk ingestion; bind the rows to an INSERT"));
        }
        other => return Err(catalog::unsupported(&other)),
    };
    let record_count = statement::update(&client, bound).await? as i64;
    Ok(DoPutUpdateResult { record_count }.encode_to_vec())
}

async fn act(client: Client, action: Action) -> Result<Option<Vec<u8>>> {
    Ok(Some(match action.r#type.as_str() {
        "CreatePreparedStatement" => match command(&action.body)? {
            Command::ActionCreatePreparedStatementRequest(it) => {
                let text = outside_transactions(it.query, it.transaction_id)?;
                prepared::create(&client, text).await?.as_any().encode_to_vec()
            }
            other => return Err(catalog::unsupported(&other)),
        },
        "ClosePreparedStatement" => return Ok(None),
        "SetSessionOptions" => options::set(&client, action.body).await?,
        "GetSessionOptions" => options::get(&client).await?,
        "CloseSession" => options::close(&client)?,
        other => return Err(Error::unsupported(format_args!("the Flight action {other}"))),
    }))
}
