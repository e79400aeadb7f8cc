//! An iSCSI target (RFC 7143) that serves any [`Device`] to other hosts.
//!
//! A host, called the initiator, connects over TCP and exchanges protocol data units (`pdu`) with
//! the target. In `login` it says who it is, may authenticate (`chap`), and negotiates parameters
//! (`keys`). It then has a `session`, whose SCSI commands go to a logical `unit`. The unit passes
//! them to the device (`backend`), unless the `position_guard` refuses a write.
//!
//! Each session has one connection. The error recovery level is 0, so any fault ends the session.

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
use crate::drive::HostPort;
use backend::Backend;
use unit::Units;

const MAX_CONNECTIONS: usize = 16;

/// The idle time before the first TCP keepalive probe, and the time between probes. An initiator
/// that misses three probes is disconnected.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// An iSCSI target whose logical units are a tape drive, or the drives and the robot of a library.
pub struct Target {
    listener: TcpListener,
    name: String,
    chap: Option<Chap>,
    units: Units,
    connections: AtomicUsize,
}

impl Target {
    /// Whether a target may listen at `address`. Any address but a loopback one needs CHAP.
    pub fn may_listen(address: SocketAddr, chap: Option<&Chap>) -> bool {
        chap.is_some() || address.ip().to_canonical().is_loopback()
    }

    /// Listens at `address` as the target called `name`. Fails unless [`Target::may_listen`] allows
    /// it.
    pub fn bind(
        device: impl Device + 'static,
        address: SocketAddr,
        name: &str,
        chap: Option<Chap>,
    ) -> io::Result<Arc<Self>> {
        Self::bind_units(vec![Backend::new(device)], address, name, chap)
    }

    /// As [`Target::bind`], for the drives of a library that has been
    /// [powered on](crate::EmulatedLibrary::power_on). The first drive is logical unit 0, its robot
    /// is unit 1, and the other drives follow.
    ///
    /// # Panics
    ///
    /// If there is no drive.
    pub fn bind_library(
        drives: Vec<HostPort>,
        address: SocketAddr,
        name: &str,
        chap: Option<Chap>,
    ) -> io::Result<Arc<Self>> {
        assert!(!drives.is_empty(), "a library has a drive");
        let mut backends = Vec::new();
        for mut drive in drives {
            let robot = drive.take_surrogate();
            backends.push(Backend::Emulated(drive));
            backends.extend(robot.map(Backend::Robot));
        }
        Self::bind_units(backends, address, name, chap)
    }

    fn bind_units(
        backends: Vec<Backend>,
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
            units: Units::new(backends),
            connections: AtomicUsize::new(0),
        }))
    }

    /// Protects a tape that is not blank. A host that used an earlier run of the target may believe
    /// that the tape is still where it left it. Its writes are refused until it rewinds, locates or
    /// goes to the end of data.
    pub fn guard_contents(&self) {
        self.units.guard_contents();
    }

    /// Lets several sessions use the drive at once. Without this, a second login is refused. With
    /// it, only a reservation keeps one host from moving the tape under another, and reservations
    /// tell hosts apart only if the device is a [`Drive`](crate::Drive).
    pub fn share(&self) {
        self.units.share();
    }

    /// The address that the target listens at. If it was bound to port 0, this has the chosen port.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Accepts connections until [`Target::close`] is called. `log` is called when a session starts
    /// or ends, and for each refusal or error.
    pub fn serve(self: &Arc<Self>, log: fn(SocketAddr, &str)) {
        while !self.units.is_closed() {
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

    /// Ends every session, flushes the drive and closes it. An error means that some written data
    /// did not reach the tape.
    pub fn close(&self) -> io::Result<()> {
        let closed = self.units.close();
        // Wakes `serve` from its wait for a connection.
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
        if let Some(holder) = &holder {
            log(&format!("{holder} has the drive"));
        }
        let served = session::serve(self, &stream, session, log);
        if let Some(holder) = &holder {
            log(&format!("{holder} has left"));
        }
        served
    }
}

/// The error that drops the connection of an initiator that broke the protocol.
fn protocol_error(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("dropped: {what}"))
}
