//! What a [`ScsiLibrary`](super::ScsiLibrary) needs of its host, and matching the host's drives with
//! the changer's.

use std::io;
use std::sync::Arc;

use crate::device::Device;
use crate::library::{LibraryError, LibraryStore, Lock};
use crate::scsi::element::Element;

/// A tape drive that the host can reach.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostDrive {
    /// What [`Host::open_drive`] takes, such as `/dev/sg2`.
    pub name: String,
    /// The serial number that it gives in INQUIRY, if that is known.
    pub serial: Option<String>,
    /// Whether it is a logical unit of the same SCSI target as the changer.
    pub is_beside_changer: bool,
}

/// A host's drives, and the locks that its users of one library share.
pub trait Host: Send + Sync {
    /// Every tape drive, in or out of the library, in the order of their SCSI addresses.
    fn drives(&self) -> io::Result<Vec<HostDrive>>;

    /// Opens a drive for this caller alone. Fails with [`io::ErrorKind::ResourceBusy`] if it is in use.
    fn open_drive(&self, name: &str) -> io::Result<Box<dyn Device>>;

    /// Takes the lock called `name`, and waits for it if need be.
    fn lock(&self, name: &str) -> io::Result<Lock>;

    /// Takes the lock called `name`, or returns None if it is taken, even by this process.
    fn try_lock(&self, name: &str) -> io::Result<Option<Lock>>;
}

/// The host of an emulated library's robot. It has the library's locks, and none of its drives.
pub struct WithoutDrives(pub Arc<dyn LibraryStore>);

impl Host for WithoutDrives {
    fn drives(&self) -> io::Result<Vec<HostDrive>> {
        Ok(Vec::new())
    }

    fn open_drive(&self, _: &str) -> io::Result<Box<dyn Device>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn lock(&self, name: &str) -> io::Result<Lock> {
        self.0.lock(name)
    }

    fn try_lock(&self, name: &str) -> io::Result<Option<Lock>> {
        self.0.try_lock(name)
    }
}

/// One of the changer's drives that the host can reach.
#[derive(Clone, Debug)]
pub struct Pairing {
    pub name: String,
    /// False if only their order says that the two are one drive. A load then has to prove it.
    pub is_certain: bool,
}

/// For each of the changer's `elements`, the drive of the host that it is.
///
/// They are matched by serial number. Those for which the changer gives none are matched in order with
/// the host's other drives, or with those of them that are beside the changer, if there are just as many.
pub fn pair(elements: &[Element], drives: &[HostDrive]) -> Vec<Option<Pairing>> {
    let is_unnamed = |element: &&Element| element.is_installed() && element.serial.is_none();
    let is_named =
        |drive: &&HostDrive| elements.iter().any(|one| is_same(&drive.serial, &one.serial));
    let others: Vec<_> = drives.iter().filter(|drive| !is_named(drive)).collect();
    let beside = others.iter().copied().filter(|drive| drive.is_beside_changer).collect();
    let unnamed = elements.iter().filter(is_unnamed).count();
    let fitting = [beside, others].into_iter().find(|choice| choice.len() == unnamed);
    let mut in_order = fitting.into_iter().flatten();
    let pair_one = |element| {
        let (drive, is_certain) = match is_unnamed(&element) {
            true => (in_order.next(), false),
            false => (drives.iter().find(|drive| is_same(&drive.serial, &element.serial)), true),
        };
        drive.map(|drive| Pairing { name: drive.name.clone(), is_certain })
    };
    elements.iter().map(pair_one).collect()
}

/// A drive and its changer may pad a serial number to different widths, with zeros.
fn is_same(one: &Option<String>, other: &Option<String>) -> bool {
    let bare = |serial: &str| serial.trim().trim_start_matches('0').to_owned();
    one.as_deref().zip(other.as_deref()).is_some_and(|(one, other)| bare(one) == bare(other))
}

/// Says why none of `elements` could be paired with one of `drives`.
pub fn explain_unpaired(elements: &[Element], drives: &[HostDrive]) -> LibraryError {
    let serials: Vec<_> = elements.iter().filter_map(|element| element.serial.as_deref()).collect();
    LibraryError::NoDriveFound(match (&serials[..], drives.len()) {
        (_, 0) => "this host has no tape drive".to_owned(),
        ([], count) => format!(
            "the changer gives no serial numbers, so its {} drives cannot be told from the {count} of this host",
            elements.len()
        ),
        (serials, _) => {
            format!("no drive of this host has the serial number {}", serials.join(" or "))
        }
    })
}
