//! A real drive, through Linux's SCSI pass-through.
//!
//! Commands go through the drive's SCSI generic node, `/dev/sgN`, or through its tape node,
//! `/dev/nstN`, if the first cannot be opened. Each command is sent exactly once, because repeating
//! a write would record it twice.

mod header;
mod host;
mod nodes;
mod timeouts;
mod transfer_limit;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::Path;

use tracing::debug;

use crate::device::{Completion, Device, Transfer, execute_traced};
use crate::recording::AlignedBytes;
use crate::scsi::opcode;

use header::Header;
pub(crate) use host::SgHost;
use nodes::Nodes;

const SG_SET_RESERVED_SIZE: libc::Ioctl = 0x2275;
const SG_GET_RESERVED_SIZE: libc::Ioctl = 0x2272;
const SG_IO: libc::Ioctl = 0x2285;

/// The largest block that a volume can have.
const WANTED_TRANSFER_BYTES: libc::c_int = 8 << 20;
/// The most that a changer is asked for at once.
const CHANGER_TRANSFER_BYTES: libc::c_int = 64 << 10;

/// A tape drive that this process alone has open.
pub struct SgDevice {
    nodes: Nodes,
    max_transfer_bytes: usize,
}

impl SgDevice {
    /// Opens `/dev/sgN` or `/dev/nstN`. Fails with [`ErrorKind::ResourceBusy`] if another program
    /// has either node of the drive open.
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::with_nodes(Nodes::open(path)?, path, WANTED_TRANSFER_BYTES)
    }

    /// Opens a changer's `/dev/sgN`, which other programs may have open too.
    pub(crate) fn open_shared(path: &Path) -> io::Result<Self> {
        Self::with_nodes(Nodes::open_shared(path)?, path, CHANGER_TRANSFER_BYTES)
    }

    fn with_nodes(nodes: Nodes, path: &Path, mut bytes: libc::c_int) -> io::Result<Self> {
        // The kernel reduces this size to the adapter's longest transfer. It also reserves a buffer
        // of that size, so that a write cannot fail for lack of memory.
        for request in [SG_SET_RESERVED_SIZE, SG_GET_RESERVED_SIZE] {
            // SAFETY: each request reads or writes one int.
            let result =
                unsafe { libc::ioctl(nodes.command_node().as_raw_fd(), request, &raw mut bytes) };
            check_result(result as isize)?;
        }
        let mut device = Self { nodes, max_transfer_bytes: bytes.max(0) as usize };
        device.max_transfer_bytes = device.find_transfer_limit();
        debug!(
            path = %path.display(),
            uses_sg_node = device.nodes.generic.is_some(),
            max_transfer_bytes = device.max_transfer_bytes,
            "opened the drive"
        );
        Ok(device)
    }

    /// The most bytes that every command is sure to be able to move. See [`transfer_limit`].
    fn find_transfer_limit(&mut self) -> usize {
        let reserved_bytes = self.max_transfer_bytes;
        let certain_bytes = transfer_limit::with_scattered_pages(self.nodes.command_node());
        if self.nodes.generic.is_none() {
            // The tape node transfers straight from our memory, whose layout differs from one
            // command to the next, so only the worst case is safe.
            return certain_bytes.map_or(reserved_bytes, |bytes| bytes.min(reserved_bytes));
        }
        // An sg node always goes through its reserved buffer, so what works once keeps working.
        // INQUIRY is harmless to any device, and may be given more room than it needs.
        transfer_limit::largest_accepted(reserved_bytes, |bytes| {
            let inquiry = [opcode::INQUIRY, 0, 0, 0, 36, 0];
            Some(bytes) <= certain_bytes
                || execute_traced(self, &inquiry, Transfer::In(&mut vec![0; bytes])).is_ok()
        })
    }

    /// Runs a command on the tape node. The data is copied through a page-aligned buffer, so that
    /// it spans as few pages, and so as few of the adapter's segments, as possible.
    fn execute_on_tape_node(&self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        match data {
            Transfer::None => self.ioctl(command, Transfer::None),
            Transfer::In(buffer) => {
                let mut aligned = AlignedBytes::zeroed(buffer.len());
                let completion = self.ioctl(command, Transfer::In(&mut aligned))?;
                buffer.copy_from_slice(&aligned);
                Ok(completion)
            }
            Transfer::Out(bytes) => {
                let mut aligned = AlignedBytes::zeroed(bytes.len());
                aligned.copy_from_slice(bytes);
                self.ioctl(command, Transfer::Out(&aligned))
            }
        }
    }

    fn ioctl(&self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let mut sense = [0; header::SENSE_BYTES];
        let mut header = Header::new(command, data, &mut sense)?;
        // SAFETY: the header has the kernel's layout, and borrows all that it points to.
        let result =
            unsafe { libc::ioctl(self.nodes.command_node().as_raw_fd(), SG_IO, &raw mut header) };
        check_result(result as isize).map_err(explain_tape_node)?;
        header.completion()
    }
}

impl Device for SgDevice {
    fn execute(&mut self, command: &[u8], mut data: Transfer<'_>) -> io::Result<Completion> {
        match &mut data {
            Transfer::In(buffer) if buffer.len() > self.max_transfer_bytes => {
                *buffer = &mut std::mem::take(buffer)[..self.max_transfer_bytes];
            }
            Transfer::Out(bytes) if bytes.len() > self.max_transfer_bytes => {
                let max_bytes = self.max_transfer_bytes;
                return Err(io::Error::other(format!(
                    "the adapter moves at most {max_bytes} bytes at once"
                )));
            }
            _ => {}
        }
        let Some(generic) = &self.nodes.generic else {
            return self.execute_on_tape_node(command, data);
        };
        let mut sense = [0; header::SENSE_BYTES];
        let mut header = Header::new(command, data, &mut sense)?;
        submit_and_wait(generic, &mut header)?;
        header.completion()
    }

    fn max_transfer_bytes(&self) -> usize {
        self.max_transfer_bytes
    }
}

/// Runs a command on an sg node, with a `write` that submits it and a `read` that waits for it.
///
/// The SG_IO `ioctl` is unsafe there: after a signal, even Ctrl-Z, the kernel restarts the whole
/// call, which would write a record twice or lose a deferred error. Here a signal restarts only the
/// wait.
fn submit_and_wait(file: &File, header: &mut Header<'_>) -> io::Result<()> {
    let descriptor = file.as_raw_fd();
    let address = std::ptr::from_mut(header).cast();
    // SAFETY: the header has the kernel's layout and borrows all that it points to, which the
    // kernel touches only during these two calls.
    check_result(unsafe { libc::write(descriptor, address, size_of::<Header<'_>>()) })?;
    loop {
        // SAFETY: as above.
        match check_result(unsafe { libc::read(descriptor, address, size_of::<Header<'_>>()) }) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Adds advice to an error from the tape node. Its driver passes commands through only for root,
/// and after a reset refuses them until the tape is rewound.
fn explain_tape_node(error: io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("{error}; use the drive's /dev/sgN, after `modprobe sg` if need be"),
    )
}

/// Turns a system call's negative result into its error.
fn check_result(result: isize) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
