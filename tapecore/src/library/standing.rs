//! An emulated library whose drives stand ready for other software, as a real one's do.
//!
//! [`Library::load`](super::Library::load) makes a drive for each cartridge. Here each drive is made
//! once, and the robot loads and unloads it through its automation port.

use std::io;

use super::robot::WiredDrives;
use super::{EmulatedLibrary, Library, LibraryError, LibraryStore, Robot, barcode};
use crate::cartridge::BackingDisk;
use crate::device::{Completion, Device, Transfer};
use crate::drive::{DriveStatus, HostPort};
use crate::media::Media;

/// What the drives are made for if no cartridge says.
const DEFAULT_MEDIA: &str = "lto9";

impl<S: LibraryStore> EmulatedLibrary<S> {
    /// Claims every drive, and returns their host interfaces. The first passes the commands for its
    /// [second logical unit](HostPort::take_surrogate) on to the robot.
    pub fn power_on(&self) -> Result<Vec<HostPort>, LibraryError> {
        let (mut ports, robot) = self.wire(self.drives())?;
        ports[0].set_surrogate(robot);
        Ok(ports)
    }

    /// Claims the first drive, and returns it as one that a person feeds. What it ejects goes back to
    /// its slot, and whatever any process has the robot put in it is loaded.
    pub fn lone_drive(&self) -> Result<impl Device + use<S>, LibraryError> {
        let (mut ports, robot) = self.wire(1)?;
        Ok(LoneDrive { port: ports.remove(0), robot })
    }

    fn wire(&self, count: usize) -> Result<(Vec<HostPort>, Robot), LibraryError> {
        let media = self.commonest_media()?;
        let mut drives = WiredDrives::default();
        let mut ports = Vec::new();
        for index in 0..count {
            let (host, automation) = self.make_drive(index, media)?.into_ports();
            drives.add(automation, self.claim([index])?);
            ports.push(host);
        }
        let mut robot = self.robot_with(drives);
        robot.update_drives()?;
        Ok((ports, robot))
    }

    /// The kind of cartridge that most of the barcodes name.
    fn commonest_media(&self) -> Result<&'static Media, LibraryError> {
        let holdings = self.inventory()?;
        let named: Vec<_> =
            holdings.iter().filter_map(|held| barcode::media_of(&held.barcode)).collect();
        let count = |media: &&Media| named.iter().filter(|other| other.name == media.name).count();
        let commonest = Media::all().iter().max_by_key(count).filter(|_| !named.is_empty());
        Ok(commonest.unwrap_or_else(|| DEFAULT_MEDIA.parse().expect("it is a medium's name")))
    }
}

struct LoneDrive {
    port: HostPort,
    robot: Robot,
}

impl Device for LoneDrive {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        if self.port.status() == DriveStatus::Empty {
            self.robot.update_drives()?;
        }
        let completion = self.port.execute(command, data)?;
        self.robot.put_away_ejected(0)?;
        Ok(completion)
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        self.port.backing_disk()
    }
}
