//! The drives that a robot is wired to, through their automation ports.
//!
//! The library's positions say which cartridge is in each drive, and [`WiredDrives::follow`] makes
//! the drives agree. So it does not matter whether this robot made a move, or that of another process.

use std::io;

use tracing::info;

use crate::cartridge::Cartridge;
use crate::drive::{AutomationPort, DriveStatus, emulated_serial};
use crate::library::claims::Claim;
use crate::library::positions::{Place, Positions};
use crate::library::state::LockedState;
use crate::library::store::lock_name;
use crate::library::{LibraryStore, Lock, barcode};
use crate::scsi::Sense;

struct WiredDrive {
    port: AutomationPort,
    claim: Claim,
    /// The barcode of its cartridge, and the lock that keeps other robots from taking that.
    held: Option<(String, Option<Lock>)>,
}

/// There are none if the library's handle makes a drive for each load.
#[derive(Default)]
pub struct WiredDrives(Vec<WiredDrive>);

impl WiredDrives {
    pub fn add(&mut self, port: AutomationPort, claim: Claim) {
        self.0.push(WiredDrive { port, claim, held: None });
    }

    fn get(&self, index: usize) -> Option<&WiredDrive> {
        self.0.iter().find(|drive| drive.claim.drive == index)
    }

    pub fn status(&self, index: usize) -> DriveStatus {
        self.get(index).map_or(DriveStatus::Empty, |drive| drive.port.status())
    }

    pub fn serial_number(&self, index: usize, positions: &Positions) -> String {
        match self.get(index) {
            Some(drive) => drive.port.serial_number(),
            None => emulated_serial(positions.drive_serial(index)),
        }
    }

    /// Has a drive flush its buffer and give up its cartridge.
    pub fn unload(&mut self, index: usize) -> Result<(), Sense> {
        for drive in self.0.iter_mut().filter(|drive| drive.claim.drive == index) {
            drive.port.unload()?;
            drive.held = None;
        }
        Ok(())
    }

    /// Loads each drive with the cartridge that the library's state has in it.
    pub fn follow(&mut self, store: &dyn LibraryStore, state: &mut LockedState) -> io::Result<()> {
        for drive in &mut self.0 {
            let index = drive.claim.drive;
            let wanted = state.positions().barcode_at(Place::Drive(index)).map(str::to_owned);
            if wanted.as_ref() == drive.held.as_ref().map(|(barcode, _)| barcode) {
                continue;
            }
            // Only lost state or a folder moved by hand can take a cartridge from a drive like this.
            if drive.port.unload().is_err() {
                continue;
            }
            drive.held = None;
            let Some(barcode) = wanted.as_deref() else { continue };
            // Whoever uses this drive may write anything, and tells the library nothing.
            state.set_note(barcode, &[])?;
            drive.held = Some((barcode.to_owned(), store.try_lock(&lock_name::threaded(index))?));
            if barcode::is_cleaning(barcode) {
                drive.port.load_cleaning_cartridge();
                continue;
            }
            match store.cartridge(barcode).and_then(|files| files.map(Cartridge::open).transpose())
            {
                Ok(Some(cartridge)) => drive.port.load(cartridge),
                failed => {
                    info!(barcode, error = ?failed.err(), "a cartridge cannot be loaded");
                    drive.port.load_broken_cartridge();
                }
            }
        }
        Ok(())
    }
}
