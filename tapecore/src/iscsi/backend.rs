//! The device behind a logical unit. The emulator tells one initiator from another and says how much data
//! a command wanted to move. Any other device sees all initiators as one.

use std::any::Any;
use std::io;

use crate::device::{CommandTrace, Completion, Device, Transfer};
use crate::drive::{Drive, DriveBay, HostPort};
use crate::scsi::opcode;

const DISCARD_SENSE: [u8; 6] = [opcode::REQUEST_SENSE, 0, 0, 0, 0, 0];
const ALLOW_REMOVAL: [u8; 6] = [opcode::PREVENT_ALLOW_REMOVAL, 0, 0, 0, 0, 0];

/// The result of a command.
pub struct Executed {
    pub completion: Completion,
    /// How many bytes the command would have moved if the initiator had allowed enough. None if
    /// that is unknown.
    pub wanted_bytes: Option<usize>,
}

pub enum Backend {
    Emulated(HostPort),
    /// The robot of a library, which has no buffer and no eject button.
    Robot(Box<dyn Device>),
    Other(Box<dyn Device>),
}

impl Backend {
    pub fn new<D: Device + 'static>(device: D) -> Self {
        let device: Box<dyn Any> = Box::new(device);
        match device.downcast::<Drive>() {
            Ok(drive) => Self::Emulated(DriveBay::from(*drive).into_ports().0),
            Err(device) => Self::Other(device.downcast::<D>().expect("it was boxed as that type")),
        }
    }

    /// Runs a command on behalf of `initiator`.
    pub fn execute(
        &mut self,
        initiator: &str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> io::Result<Executed> {
        let executed = self.send(initiator, command, data)?;
        if executed.completion.status == Completion::CHECK_CONDITION {
            // The sense goes back with the status, so the drive need not keep it.
            self.send(initiator, &DISCARD_SENSE, Transfer::None)?;
        }
        Ok(executed)
    }

    fn send(
        &mut self,
        initiator: &str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> io::Result<Executed> {
        let trace = CommandTrace::start(Some(initiator), command, &data);
        let result = match self {
            Self::Emulated(port) => {
                Ok(port.bay().drive().execute_measured(initiator, command, data))
            }
            Self::Robot(device) | Self::Other(device) => {
                device.execute(command, data).map(|completion| (completion, None))
            }
        };
        if let Some(trace) = trace {
            trace.finish(result.as_ref().map(|(completion, _)| completion));
        }
        let (completion, wanted_bytes) = result?;
        Ok(Executed { completion, wanted_bytes })
    }

    /// Flushes the drive's buffer. An error means that some written data did not reach the tape.
    pub fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Robot(_) => Ok(()),
            Self::Emulated(port) => port.bay().flush().map_err(|sense| {
                io::Error::other(format!("the last writes are not on tape: {sense}"))
            }),
            Self::Other(device) => device.settle(),
        }
    }

    /// Releases what `initiator` held only while connected, such as its lock on the eject button.
    pub fn disconnect(&mut self, initiator: &str) -> io::Result<()> {
        match self {
            Self::Emulated(port) => port.bay().drive().disconnect(initiator),
            Self::Robot(_) => {}
            Self::Other(_) => drop(self.execute(initiator, &ALLOW_REMOVAL, Transfer::None)?),
        }
        Ok(())
    }

    /// Resets the logical unit, which does as [`Backend::disconnect`] for every initiator.
    pub fn reset(&mut self, initiator: &str) -> io::Result<()> {
        let Self::Emulated(port) = self else { return self.disconnect(initiator) };
        port.bay().drive().reset_by(initiator);
        Ok(())
    }
}
