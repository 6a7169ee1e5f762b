//! The TCP or Unix socket to a server.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use super::wire::Socket;
use crate::postgres::options::Host;
use crate::threads::Roaming;

const KEEPALIVE: Duration = Duration::from_secs(60);
/// Loopback has no delay for a large window to cover. Behind a small one that is full, Linux joins
/// PostgreSQL's writes of 8 KiB into large packets, which cost the backend less.
const NARROW_WINDOW: usize = 128 << 10;

/// The very server that answered, of the several that a name may stand for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Peer {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Peer {
    pub async fn connect(&self) -> io::Result<Box<dyn Socket>> {
        Ok(match self {
            Self::Tcp(address) => tuned(TcpStream::connect(address).await?)?,
            Self::Unix(path) => Box::new(Roaming::new(UnixStream::connect(path).await?)),
        })
    }
}

pub async fn open(host: &Host, known: Option<&Peer>) -> io::Result<(Box<dyn Socket>, Peer)> {
    if let Some(peer) = known.cloned().or_else(|| host.socket_path().map(Peer::Unix)) {
        return Ok((peer.connect().await?, peer));
    }
    let tcp = TcpStream::connect((host.name.as_str(), host.port)).await?;
    let peer = Peer::Tcp(tcp.peer_addr()?);
    Ok((tuned(tcp)?, peer))
}

fn tuned(tcp: TcpStream) -> io::Result<Box<dyn Socket>> {
    tcp.set_nodelay(true)?;
    SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    if cfg!(target_os = "linux") && tcp.peer_addr()?.ip().is_loopback() {
        SockRef::from(&tcp).set_recv_buffer_size(NARROW_WINDOW)?;
    }
    Ok(Box::new(Roaming::new(tcp)))
}
