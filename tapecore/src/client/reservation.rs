//! A persistent reservation, which keeps other hosts on a storage network from using the drive.
//!
//! A host first registers a key, and then reserves the drive with that key. The reservation belongs
//! to the I_T nexus: the link between one host adapter and the drive. So a reservation that our own
//! crash left behind is simply taken again. Another link's is never preempted, because its holder
//! may be writing.

use bytes::BufMut;
use tracing::debug;

use super::{Tape, TapeError};
use crate::device::{Completion, Transfer};
use crate::scsi::opcode::{PERSISTENT_RESERVE_IN, PERSISTENT_RESERVE_OUT};
use crate::scsi::{self, SenseKey};

const ACTION: &str = "reserving the drive";

/// A service action of PERSISTENT RESERVE IN.
const READ_RESERVATION: u8 = 1;

/// Service actions of PERSISTENT RESERVE OUT.
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const REGISTER_IGNORING_OLD_KEY: u8 = 6;

/// The type of reservation.
const EXCLUSIVE_ACCESS: u8 = 3;

/// LTFS starts a key with one of these bytes, to say whether the rest is a host name or an address.
const HOST_NAME_KEY: u8 = 0x10;
const IPV4_KEY: u8 = 0x40;

impl Tape {
    /// Whether this holds a persistent reservation of the drive.
    pub fn is_reserved(&self) -> bool {
        self.reservation_key.is_some()
    }

    /// Takes exclusive access, if the drive has persistent reservations.
    pub(super) fn reserve(&mut self) -> Result<(), TapeError> {
        let key = own_key();
        match self.reserve_out(REGISTER_IGNORING_OLD_KEY, 0, 0, key) {
            Err(error) if is_unsupported(&error) => {
                debug!(%error, "going on without a persistent reservation");
                return Ok(());
            }
            // An older RESERVE (6) or (10) is in force, which rules out a persistent reservation.
            // If this host holds it, that is as good. If another does, the next command fails.
            Err(error) if error.is_conflict() => {
                debug!("registering met a conflict; going on without a persistent reservation");
                return Ok(());
            }
            result => result?,
        }
        match self.reserve_out(RESERVE, EXCLUSIVE_ACCESS, key, 0) {
            Ok(()) => {
                debug!(key = format_args!("{key:#018x}"), "reserved the drive");
                self.reservation_key = Some(key);
                Ok(())
            }
            Err(error) => {
                debug!(%error, "the drive refused a persistent reservation");
                self.unregister()?;
                if is_unsupported(&error) { Ok(()) } else { Err(error) }
            }
        }
    }

    pub(super) fn release(&mut self) -> Result<(), TapeError> {
        let Some(key) = self.reservation_key.take() else { return Ok(()) };
        debug!("releasing the drive's reservation");
        // Unregistering also ends the reservation, so it is tried even if the release fails.
        let released = self.reserve_out(RELEASE, EXCLUSIVE_ACCESS, key, 0);
        self.unregister().and(released)
    }

    /// Turns a reservation conflict into an error that names the holder, if the drive reports one.
    pub(super) fn identify_holder(&mut self, error: TapeError) -> TapeError {
        if !error.is_conflict() {
            return error;
        }
        let command = [PERSISTENT_RESERVE_IN, READ_RESERVATION, 0, 0, 0, 0, 0, 0, 24, 0];
        match self.fetch(ACTION, &command, 16, 24) {
            Ok(data) if scsi::number(&data[4..8]) > 0 => {
                TapeError::Reserved { key: scsi::number(&data[8..16]) }
            }
            _ => error,
        }
    }

    fn unregister(&mut self) -> Result<(), TapeError> {
        self.reserve_out(REGISTER_IGNORING_OLD_KEY, 0, 0, 0)
    }

    fn reserve_out(
        &mut self,
        service: u8,
        kind: u8,
        key: u64,
        new_key: u64,
    ) -> Result<(), TapeError> {
        const MAX_ATTENTIONS: usize = 8;
        let mut list = Vec::new();
        list.put_u64(key);
        list.put_u64(new_key);
        list.put_u64(0);
        let command = [PERSISTENT_RESERVE_OUT, service, kind, 0, 0, 0, 0, 0, list.len() as u8, 0];
        // A unit attention means that the command was not run, and this one is safe to repeat.
        for _ in 0..MAX_ATTENTIONS {
            self.fatal_attention = None;
            match self.execute_checked(ACTION, &command, Transfer::Out(&list)) {
                Err(error) if error.has_key(SenseKey::UNIT_ATTENTION) => {
                    debug!(%error, "repeating a command after a unit attention");
                }
                result => return result.map(drop),
            }
        }
        Err(TapeError::Status { action: ACTION, status: Completion::BUSY })
    }
}

/// Whether the drive lacks the command, or the kernel lets only root send it.
fn is_unsupported(error: &TapeError) -> bool {
    let forbidden = matches!(error, TapeError::Transport { source, .. }
        if source.kind() == std::io::ErrorKind::PermissionDenied);
    forbidden || error.has_key(SenseKey::ILLEGAL_REQUEST)
}

/// This host's key: the first seven bytes of its name, in the form that LTFS also uses.
fn own_key() -> u64 {
    let mut key = [HOST_NAME_KEY, 0, 0, 0, 0, 0, 0, 0];
    let system = rustix::system::uname();
    for (field, &byte) in key[1..].iter_mut().zip(system.nodename().to_bytes()) {
        *field = byte;
    }
    u64::from_be_bytes(key)
}

/// Who holds a reservation, as far as its key tells.
pub(super) fn describe_holder(key: u64) -> String {
    match key.to_be_bytes() {
        [HOST_NAME_KEY, name @ ..] => {
            let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
            format!("a host whose name starts with \"{}\"", name.escape_ascii())
        }
        [IPV4_KEY, _, _, _, a, b, c, d] => format!("the host {a}.{b}.{c}.{d}"),
        _ => "another host".into(),
    }
}
