//! Any [`Device`] as an iSCSI target (RFC 7143), with one connection to a session and no recovery
//! within one.
//!
//! `login` takes a connection as far as a session, `session` serves that, and `unit` is the drive
//! as its sessions hold it.

mod backend;
mod chap;
mod keys;
mod login;
mod pdu;
mod position_guard;
mod session;
mod unit;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use rustix::net::sockopt;

pub use chap::Chap;

use crate::device::Device;
use backend::Backend;
use unit::Unit;

const MAX_CONNECTIONS: usize = 16;

/// An initiator that has vanished is found out after one of these and then three.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// A drive that waits for initiators.
pub struct Target {
    listener: TcpListener,
    name: String,
    chap: Option<Chap>,
    unit: Unit,
    connections: AtomicUsize,
}

impl Target {
    /// Any address but a loopback one needs CHAP.
    pub fn may_listen(address: SocketAddr, chap: Option<&Chap>) -> bool {
        chap.is_some() || address.ip().to_canonical().is_loopback()
    }

    /// Listens at `address` under `name`, if it may.
    pub fn bind(
        device: impl Device + 'static,
        address: SocketAddr,
        name: &str,
        chap: Option<Chap>,
    ) -> io::Result<Arc<Self>> {
        if !Self::may_listen(address, chap.as_ref()) {
            let cause = "an address that other machines can reach needs CHAP";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        Ok(Arc::new(Self {
            listener: TcpListener::bind(address)?,
            name: name.to_owned(),
            chap,
            unit: Unit::new(Backend::new(device)),
            connections: AtomicUsize::new(0),
        }))
    }

    /// Refuses writes from a host that may believe the tape to be where an earlier target left it,
    /// until that host rewinds, locates or goes to the end. For a tape that is not blank.
    pub fn guard_contents(&self) {
        self.unit.guard_contents();
    }

    /// Lets several sessions have the drive at once, where otherwise a second login is refused. Only
    /// a reservation then keeps one host from moving the tape under another. Reservations tell
    /// hosts apart only if the device is a [`Drive`](crate::Drive).
    pub fn share(&self) {
        self.unit.share();
    }

    /// Where it listens, with the port that was chosen if that was given as 0.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Takes connections until [`Target::close`]. `log` hears of each session and each refusal.
    pub fn serve(self: &Arc<Self>, log: fn(SocketAddr, &str)) {
        while !self.unit.is_closed() {
            let Ok((stream, peer)) = self.listener.accept() else {
                thread::sleep(Duration::from_millis(10));
                continue;
            };
            if self.connections.load(Ordering::SeqCst) >= MAX_CONNECTIONS {
                log(peer, "refused: too many connections");
                continue;
            }
            self.connections.fetch_add(1, Ordering::SeqCst);
            let target = self.clone();
            thread::spawn(move || {
                if let Err(error) = target.serve_connection(stream, &|event| log(peer, event)) {
                    log(peer, &error.to_string());
                }
                target.connections.fetch_sub(1, Ordering::SeqCst);
            });
        }
    }

    /// Ends every session, flushes the drive and lets go of it. An error means that something which
    /// was written is not on tape.
    pub fn close(&self) -> io::Result<()> {
        let closed = self.unit.close();
        // This only wakes `serve`.
        _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Read);
        closed
    }

    fn serve_connection(&self, stream: TcpStream, log: &dyn Fn(&str)) -> io::Result<()> {
        stream.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, KEEPALIVE)?;
        sockopt::set_tcp_keepintvl(&stream, KEEPALIVE)?;
        sockopt::set_tcp_keepcnt(&stream, 3)?;
        let session = login::log_in(self, &stream)?;
        let holder = session.lease.as_ref().map(|_| session.initiator.escape_debug().to_string());
        holder.iter().for_each(|holder| log(&format!("{holder} has the drive")));
        let served = session::serve(self, &stream, session, log);
        holder.iter().for_each(|holder| log(&format!("{holder} has left")));
        served
    }
}

fn protocol_error(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("dropped: {what}"))
}
