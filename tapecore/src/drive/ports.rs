//! The two ports of a drive in a library.
//!
//! Hosts use the SCSI interface. The robot has a serial line of its own, the automation port, over
//! which it loads and unloads the drive and asks for its status. It is no SCSI initiator, so neither
//! a reservation nor a unit attention concerns it.
//!
//! The line also carries surrogate SCSI commands the other way. A host sends those to the drive's
//! logical unit 1, and the drive passes them to the robot, which so needs no interface of its own.

use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::{DriveBay, DriveStatus};
use crate::cartridge::{BackingDisk, Cartridge};
use crate::device::{Completion, Device, Transfer};
use crate::scsi::Sense;

/// The SCSI interface of a drive that a robot loads. As a [`Device`] it is logical unit 0.
pub struct HostPort {
    bay: Arc<Mutex<DriveBay>>,
    surrogate: Option<Box<dyn Device>>,
}

/// The robot's line to a drive.
pub(crate) struct AutomationPort(Arc<Mutex<DriveBay>>);

impl DriveBay {
    pub(crate) fn into_ports(self) -> (HostPort, AutomationPort) {
        let bay = Arc::new(Mutex::new(self));
        (HostPort { bay: bay.clone(), surrogate: None }, AutomationPort(bay))
    }
}

impl HostPort {
    pub(crate) fn set_surrogate(&mut self, robot: impl Device + 'static) {
        self.surrogate = Some(Box::new(robot));
    }

    /// Takes logical unit 1, which is the robot, if this drive passes commands on to one.
    pub fn take_surrogate(&mut self) -> Option<Box<dyn Device>> {
        self.surrogate.take()
    }

    pub(crate) fn bay(&self) -> MutexGuard<'_, DriveBay> {
        self.bay.lock()
    }

    pub(crate) fn status(&self) -> DriveStatus {
        self.bay().status()
    }
}

impl Device for HostPort {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        self.bay().execute(command, data)
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        self.bay().backing_disk()
    }
}

impl AutomationPort {
    pub fn status(&self) -> DriveStatus {
        self.0.lock().status()
    }

    pub fn serial_number(&self) -> String {
        self.0.lock().serial_number()
    }

    pub fn load(&self, cartridge: Cartridge) {
        self.0.lock().insert(cartridge);
    }

    pub fn load_cleaning_cartridge(&self) {
        self.0.lock().insert_cleaning_cartridge();
    }

    /// Loads a cartridge whose files cannot be opened. Hosts get a medium error until it is out.
    pub fn load_broken_cartridge(&self) {
        self.0.lock().insert_broken_cartridge();
    }

    /// Has the drive flush its buffer and give up its cartridge, which stays if the flush fails.
    pub fn unload(&self) -> Result<(), Sense> {
        let mut bay = self.0.lock();
        bay.flush()?;
        bay.remove();
        Ok(())
    }
}
