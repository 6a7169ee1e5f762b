//! Calls to a worker, from the server or from another worker: with the token, and over TLS.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest,
    GetWorkerInfoResponse, MaybeEncoded, SetPlanRequest, TaskKey, WorkerChannel,
    WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tonic::codegen::http::{HeaderMap, HeaderValue, header};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use url::Url;
use uuid::Uuid;

use super::protocol::received;
use super::task::Task;
use crate::access::Token;
use crate::error::Error;
use crate::postgres::Verifier;

const CONNECT_LIMIT: Duration = Duration::from_secs(3);
/// A worker that has frozen or vanished is noticed after these two.
const PING_EVERY: Duration = Duration::from_secs(5);
const PING_LIMIT: Duration = Duration::from_secs(20);
const UNUSED_LIMIT: Duration = Duration::from_secs(600);
/// A worker forgets a task that nobody has named for ten minutes.
const RENEW_EVERY: Duration = Duration::from_secs(180);
/// Streams that nobody reads must not use up the window of their connection.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

/// The variable that holds the token of the workers' ports.
pub fn token_variable() -> &'static str {
    const OWN: &str = "SPARKGRES_WORKER_TOKEN";
    if std::env::var_os(OWN).is_some() { OWN } else { "SPARKGRES_TOKEN" }
}

/// Whether the workers' ports take a token that clients do not have.
pub fn has_own_token() -> Result<bool, String> {
    Ok(Token::from_variable(token_variable())? != Token::from_environment()?)
}

/// One address of a worker's name.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Peer {
    pub address: SocketAddr,
    /// What its certificate must name.
    pub host: String,
}

impl Peer {
    /// The form in which the library knows it.
    pub fn url(&self) -> Result<Url> {
        let url = Url::parse(&format!("worker://{}/{}", self.address, self.host));
        url.map_err(|error| DataFusionError::External(error.into()))
    }

    fn of(url: &Url) -> Option<Self> {
        Some(Self { address: url.authority().parse().ok()?, host: url.path().get(1..)?.to_owned() })
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

pub struct Dialer {
    authorization: Option<HeaderValue>,
    verifier: Option<Arc<Verifier>>,
    /// Each with when it was last asked for.
    channels: Mutex<HashMap<Peer, (Channel, Instant)>>,
}

impl Dialer {
    /// With no `authority`, a worker must show this process's `own` certificate. With neither,
    /// there is no TLS.
    pub fn new(authority: Option<&Path>, own: Option<&Path>) -> Result<Arc<Self>, String> {
        let verifier = authority.or(own).map(|file| {
            let roots = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
            let failed = |cause: &dyn fmt::Display| {
                format!("cannot use {} for TLS: {cause}", file.display())
            };
            let mut roots: Vec<_> = roots.map_err(|error| failed(&error))?;
            roots.first().ok_or_else(|| failed(&"it holds no certificate"))?;
            // The rest of a chain is authorities, which sign for others too.
            roots.truncate(if authority.is_some() { usize::MAX } else { 1 });
            #[expect(deprecated, reason = "ring builds without CMake, and tonic already brings it")]
            let provider = rustls::crypto::ring::default_provider();
            let algorithms = provider.signature_verification_algorithms;
            let check_name = authority.is_some();
            Ok::<_, String>(Arc::new(Verifier { roots: Some(roots), check_name, algorithms }))
        });
        let authorization = std::env::var(token_variable()).ok().map(|token| {
            let value = HeaderValue::try_from(format!("Bearer {}", token.trim_ascii()));
            let mut value = value.map_err(|_| format!("{} must be ASCII", token_variable()))?;
            value.set_sensitive(true);
            Ok::<_, String>(value)
        });
        Ok(Arc::new(Self {
            authorization: authorization.transpose()?,
            verifier: verifier.transpose()?,
            channels: Mutex::default(),
        }))
    }

    pub(super) fn signed(&self, mut headers: HeaderMap) -> HeaderMap {
        headers.extend(self.authorization.clone().map(|value| (header::AUTHORIZATION, value)));
        headers
    }

    /// It connects when it is first used, and again after a failure.
    pub(super) fn channel(&self, peer: &Peer) -> Result<Channel, tonic::transport::Error> {
        let mut channels = self.channels.lock();
        if let Some((channel, used)) = channels.get_mut(peer) {
            *used = Instant::now();
            return Ok(channel.clone());
        }
        let scheme = if self.verifier.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{}", peer.address))?
            .connect_timeout(CONNECT_LIMIT)
            .http2_keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(PING_LIMIT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        if let Some(verifier) = self.verifier.clone() {
            let config = ClientTlsConfig::new().domain_name(&peer.host).timeout(CONNECT_LIMIT);
            endpoint = endpoint.tls_config_with_verifier(config, verifier)?;
        }
        // Other queries will use it, so its tasks are not left to this one's threads.
        let network = crate::threads::network();
        let _entered = network.enter();
        let channel = endpoint.connect_lazy();
        channels.retain(|_, (_, used)| used.elapsed() < UNUSED_LIMIT);
        channels.insert(peer.clone(), (channel.clone(), Instant::now()));
        Ok(channel)
    }
}

/// The library's way to the workers.
#[derive(Clone)]
pub struct Links {
    pub dialer: Arc<Dialer>,
    /// On the server, the reservation whose tasks it sends.
    pub reservation: u128,
}

#[async_trait]
impl ChannelResolver for Links {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let peer = Peer::of(url).ok_or_else(|| Error::internal("A worker has no address."))?;
        let channel = self.dialer.channel(&peer).map_err(|e| Error::internal(e.to_string()))?;
        let client = create_worker_client(BoxCloneSyncChannel::new(channel));
        Ok(Box::new(Link { links: self.clone(), peer, client }))
    }
}

struct Link {
    links: Links,
    peer: Peer,
    client: Box<dyn WorkerChannel>,
}

impl Link {
    fn blame(&self) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
        let peer = self.peer.clone();
        move |error| received(&error, &peer).into()
    }

    /// A stage that the library has not planned belongs to no query yet.
    fn key(&self, key: TaskKey) -> TaskKey {
        match key.query_id.is_nil() {
            true => TaskKey { query_id: Uuid::from_u128(self.links.reservation), ..key },
            false => key,
        }
    }
}

/// Keeps a task that waits its turn, as one side of a long join does, from being forgotten. The
/// worker refuses a second plan for it, but has looked it up by then.
fn renew(
    mut client: Box<dyn WorkerChannel>,
    headers: HeaderMap,
    first: &SetPlanRequest,
    context: Arc<TaskContext>,
) -> impl Future<Output = ()> + use<> {
    let SetPlanRequest { task_key, task_count, query_start_time_ns, .. } = *first;
    let url = first.target_worker_url.clone();
    async move {
        loop {
            tokio::time::sleep(RENEW_EVERY).await;
            let again = SetPlanRequest {
                task_key,
                task_count,
                plan: MaybeEncoded::Encoded(Vec::new()),
                work_unit_feed_declarations: Vec::new(),
                target_worker_url: url.clone(),
                query_start_time_ns,
            };
            let (none, metrics) = (stream::empty().boxed(), ExecutionPlanMetricsSet::new());
            let _ =
                client.coordinator_channel(headers.clone(), again, none, metrics, &context).await;
        }
    }
}

#[async_trait]
impl WorkerChannel for Link {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        mut request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        request.task_key = self.key(request.task_key);
        if let MaybeEncoded::Decoded(plan) = &mut request.plan {
            let (number, count) = (request.task_key.task_number, request.task_count);
            let (reservation, ended) = (self.links.reservation, Default::default());
            *plan = Arc::new(Task { plan: plan.clone(), reservation, number, count, ended });
        }
        let (headers, blame) = (self.links.dialer.signed(headers), self.blame());
        let client = self.links.get_worker_client_for_url(&request.target_worker_url).await?;
        let renewing = renew(client, headers.clone(), &request, context.clone());
        let messages = messages.take_until(renewing).boxed();
        let call = self.client.coordinator_channel(headers, request, messages, metrics, context);
        Ok(call.await.map_err(&blame)?.map_err(blame).boxed())
    }

    /// Each partition gets a call of its own. In a shared one, the rows of those that a merge is not
    /// ready for would fill the buffer, and keep out the rows that it waits for.
    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let (headers, mut all) = (self.links.dialer.signed(headers), Vec::new());
        for partition in request.target_partition_start..request.target_partition_end {
            let one = ExecuteTaskRequest {
                task_key: self.key(request.task_key),
                target_partition_start: partition,
                target_partition_end: partition + 1,
                producer_head: request.producer_head.clone(),
            };
            let streams = self.client.execute_task(headers.clone(), one, metrics.clone(), context);
            for batches in streams.await? {
                all.push(batches.map_err(self.blame()).boxed());
            }
        }
        Ok(all)
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        self.client.get_worker_info(request).await
    }
}
