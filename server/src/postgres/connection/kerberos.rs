//! Kerberos authentication, which tokio-postgres lacks. The exchange takes place before it is given
//! the socket, so all that it sees is the server's verdict.

use bytes::{Buf, BufMut};
use postgres_protocol::message::backend::Message;

use super::errors::refused;
use super::gssapi::Exchange;
use super::startup::send;
use super::wire::Wire;
use crate::error::{Error, Result};
use crate::postgres::options::{Host, Login};

const RESPONSE_TAG: u8 = b'p';

/// Does nothing unless the server's answer to the startup packet asks for Kerberos.
pub async fn answer_if_asked(wire: &mut Wire, login: &Login, host: &Host) -> Result<()> {
    let (request, size) = peek(wire).await?;
    if !matches!(request, Some(Message::AuthenticationGss | Message::AuthenticationSspi)) {
        return Ok(());
    }
    wire.state().input.advance(size);
    if let Some(keytab) = &login.keytab {
        std::fs::File::open(&keytab.file).map_err(|error| {
            Error::invalid(format!("Cannot use {} as `keytab`: {error}.", keytab.file.display()))
        })?;
    } else if !login.uses_server_identity() {
        return Err(refused("The server asks for Kerberos: give `keytab` and `principal`"));
    }
    let service = format!("{}@{}", login.kerberos_service, host.name);
    let mut exchange = Exchange::new(service, login.keytab.clone());
    let mut challenge = Vec::new();
    loop {
        // The library talks to the KDC, and blocks while it does.
        let stepped = tokio::task::spawn_blocking(move || (exchange.step(&challenge), exchange));
        let (step, returned) = stepped.await.map_err(refused)?;
        let step = step.map_err(|reason| refused(format_args!("Kerberos failed: {reason}")))?;
        if !step.token.is_empty() {
            send(wire, |out| {
                out.put_u8(RESPONSE_TAG);
                out.put_u32(u32::try_from(step.token.len() + 4).map_err(std::io::Error::other)?);
                out.put_slice(&step.token);
                Ok(())
            })
            .await?;
        }
        if step.complete {
            return Ok(());
        }
        (exchange, challenge) = match peek(wire).await? {
            (Some(Message::AuthenticationGssContinue(body)), size) => {
                wire.state().input.advance(size);
                (returned, body.data().to_vec())
            }
            (Some(Message::ErrorResponse(_)), _) => return Ok(()),
            _ => return Err(refused("The server did not prove its Kerberos identity")),
        };
    }
}

/// The next message, which stays in the buffer, and its size.
pub async fn peek(wire: &Wire) -> Result<(Option<Message>, usize)> {
    let mut frame =
        wire.peek().await.map_err(|e| refused(format_args!("The login failed: {e}")))?;
    let size = frame.len();
    Ok((Message::parse(&mut frame).map_err(refused)?, size))
}
