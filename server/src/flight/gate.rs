//! Who a call comes from.
//!
//! Flight has no field for a session. So the server names one in two response headers that clients
//! send back: a cookie, and a bearer token that takes the place of the one they came with.

use std::sync::Arc;

use arrow_flight::flight_service_server::FlightServiceServer;
use base64::prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD, Engine};
use itertools::Itertools;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service as _;
use tonic::codegen::http::{HeaderMap, HeaderValue, Request, Response, header};
use uuid::Uuid;

use super::client::{Client, Identity};
use super::service::Service;
use super::status::status;
use crate::access::Token;
use crate::connect::{Handler, MAX_REQUEST_BYTES, Sessions, catch_panic};

const COOKIE: &str = "arrow_flight_session_id=";
/// Begins a bearer token of ours, which goes on with an identity and the proof that we wrote it.
const PASS: &str = "sparkgres-session~";
const HANDSHAKE: &str = "/Handshake";

pub fn handler(sessions: Arc<Sessions>, token: Option<Token>) -> Handler {
    Arc::new(move |request| {
        let answer = answer(sessions.clone(), token, request);
        Box::pin(async { Ok(answer.await.unwrap_or_else(Status::into_http)) })
    })
}

async fn answer(
    sessions: Arc<Sessions>,
    token: Option<Token>,
    mut request: Request<Body>,
) -> Result<Response<Body>, Status> {
    let login = Login::of(request.headers());
    if token.is_some_and(|token| !login.proves(&token)) {
        return Err(Status::unauthenticated(
            "The token is missing or wrong. Send it as a bearer token, or as the password.",
        ));
    }
    let carried = cookie(request.headers()).or(login.pass().map(|(identity, _)| identity));
    let carried = carried.and_then(parse);
    let identity = carried.clone().unwrap_or_else(|| Identity {
        session: Uuid::new_v4(),
        stored_as: None,
        user: login.user().into(),
    });
    let is_handshake = request.uri().path().ends_with(HANDSHAKE);
    let client = Client::new(sessions, identity);
    request.extensions_mut().insert(client.clone());

    let mut service =
        FlightServiceServer::new(Service).max_decoding_message_size(MAX_REQUEST_BYTES);
    let Ok(mut response) = catch_panic(service.call(request)).await.map_err(status)?;
    let identity = client.identity();
    if is_handshake || carried.as_ref() != Some(&identity) {
        let text = print(&identity);
        let mut set = |name, value: String| {
            response.headers_mut().extend(HeaderValue::try_from(value).map(|value| (name, value)))
        };
        set(header::SET_COOKIE, format!("{COOKIE}{text}"));
        // A bearer token that means nothing to this server may be for a proxy in front of it.
        let is_foreign =
            token.is_none() && matches!(login, Login::Bearer(_)) && login.pass().is_none();
        if is_handshake || !is_foreign {
            let proof = token.map(|token| token.sign(&text)).unwrap_or_default();
            set(header::AUTHORIZATION, format!("Bearer {PASS}{text}~{proof}"));
        }
    }
    Ok(response)
}

/// Holds secrets, and so has no `Debug`.
enum Login {
    None,
    Bearer(String),
    Basic { user: String, password: String },
}

impl Login {
    fn of(headers: &HeaderMap) -> Self {
        let read = || {
            let (scheme, value) =
                headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
            match scheme.to_ascii_lowercase().as_str() {
                "bearer" => Some(Self::Bearer(value.trim().into())),
                "basic" => {
                    // Go's client leaves the padding out.
                    let bytes = BASE64_STANDARD_NO_PAD.decode(value.trim().trim_end_matches('='));
                    let (user, password) =
                        str::from_utf8(bytes.as_ref().ok()?).ok()?.split_once(':')?;
                    Some(Self::Basic { user: user.into(), password: password.into() })
                }
                _ => None,
            }
        };
        read().unwrap_or(Self::None)
    }

    /// The identity and the proof in a bearer token of ours.
    fn pass(&self) -> Option<(&str, &str)> {
        let Self::Bearer(value) = self else { return None };
        value.strip_prefix(PASS)?.split_once('~')
    }

    fn proves(&self, token: &Token) -> bool {
        match self {
            Self::None => false,
            Self::Bearer(offered) | Self::Basic { password: offered, .. } => {
                token.is(offered)
                    || self.pass().is_some_and(|(text, proof)| token.has_signed(text, proof))
            }
        }
    }

    fn user(&self) -> &str {
        if let Self::Basic { user, .. } = self { user } else { "" }
    }
}

fn cookie(headers: &HeaderMap) -> Option<&str> {
    let lines = headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(';')).find_map(|pair| pair.trim().strip_prefix(COOKIE))
}

fn print(identity: &Identity) -> String {
    let stored_as = identity.stored_as.as_deref().unwrap_or_default();
    format!("{}.{stored_as}.{}", identity.session, BASE64_URL_SAFE_NO_PAD.encode(&identity.user))
}

fn parse(text: &str) -> Option<Identity> {
    let (session, stored_as, user) = text.split('.').collect_tuple()?;
    Some(Identity {
        session: Uuid::try_parse(session).ok()?,
        stored_as: Uuid::try_parse(stored_as).ok().map(|id| id.to_string()),
        user: String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(user).ok()?).ok()?,
    })
}
