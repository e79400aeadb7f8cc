//! [`HandFedDrive`]: one drive, and a person in place of a robot.
//!
//! Nobody reads barcodes here, and nothing lists what the person has. So the inventory is empty, and a
//! volume gets its cartridges from [`HandFedDrive::request`] instead. It reads the label of each, and
//! asks again if that is not the one it wanted.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;
use serde_bytes::{ByteBuf, Bytes};
use tracing::info;

use super::{
    Holding, Library, LibraryError, LibrarySize, Lock, OwnFiles, RobotActivity, TapeOpener,
    opening, record,
};
use crate::cartridge::{BackingDisk, InMemory, Store};
use crate::client::Tape;
use crate::client::between_cartridges::{Presence, eject, presence};
use crate::device::{Completion, Device, Transfer};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The cartridge that a person is asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// The one with this barcode.
    Cartridge(String),
    /// A blank one, which is to get this barcode. There is none for a volume's first.
    Blank(Option<String>),
    /// The last of its volume. That is the one with this barcode or a later one, if any is known.
    Last(Option<String>),
    /// The one that came before that with this barcode.
    Before(String),
}

/// What a person is asked to do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The cartridge to put in.
    pub wanted: Wanted,
    /// The barcode of the cartridge that has just been ejected, if it is the volume's.
    pub ejected: Option<String>,
    /// Why the cartridge that has just been ejected will not do, if it was put in for this request.
    pub rejection: Option<String>,
}

impl Request {
    /// The first request for a cartridge.
    pub fn new(wanted: Wanted) -> Self {
        Self { wanted, ejected: None, rejection: None }
    }
}

/// The way to the person who feeds a drive.
pub trait Operator: Send + Sync {
    /// Tells them of a request, without waiting. The drive is empty.
    fn ask(&self, request: &Request);

    /// Whether there is no use in asking, or in waiting any longer. This is polled.
    fn has_given_up(&self) -> bool;

    /// Ends the request, whether or not a cartridge has come.
    fn withdraw(&self);
}

/// How to set up a [`HandFedDrive`].
#[derive(Clone)]
#[non_exhaustive]
pub struct HandFedOptions {
    /// What `open_tape` is told that the drive is called.
    pub name: String,
    /// Opens the drive for each cartridge. The default is [`Tape::open`].
    pub open_tape: TapeOpener,
    /// An existing folder for [reminders](HandFedDrive::set_reminder). With None, the default, they last
    /// only as long as the handle.
    pub reminders: Option<PathBuf>,
}

impl Default for HandFedOptions {
    fn default() -> Self {
        Self {
            name: String::new(),
            open_tape: Arc::new(|device, _| Tape::open(device)),
            reminders: None,
        }
    }
}

/// A [`Library`] of one drive, whose cartridges a person brings.
pub struct HandFedDrive {
    /// Shared with the open [`Tape`], if there is one.
    device: Arc<Mutex<Box<dyn Device>>>,
    operator: Arc<dyn Operator>,
    options: HandFedOptions,
    reminders: Box<dyn Store>,
    /// Its lock is held for the whole of a request.
    has_offered_present: Mutex<bool>,
    activity: Mutex<RobotActivity>,
}

impl HandFedDrive {
    /// Takes a drive, with or without a cartridge. Nothing is sent to it yet.
    pub fn new(
        device: impl Device + 'static,
        operator: Arc<dyn Operator>,
        options: HandFedOptions,
    ) -> Self {
        let reminders: Box<dyn Store> = match &options.reminders {
            Some(folder) => Box::new(OwnFiles::new(folder.clone(), folder.clone())),
            None => Box::<InMemory>::default(),
        };
        Self {
            device: Arc::new(Mutex::new(Box::new(device))),
            operator,
            options,
            reminders,
            has_offered_present: Mutex::new(false),
            activity: Mutex::default(),
        }
    }

    /// Returns the next cartridge to look at. That is the one in the drive if it has not been returned
    /// before. Otherwise it is ejected, the person is asked, and this waits for as long as that takes.
    ///
    /// Returns None if the person gives up, and fails with [`LibraryError::NoFreeDrive`] while the last
    /// [`Tape`] is still open.
    pub fn request(&self, request: &Request) -> Result<Option<Tape>, LibraryError> {
        let mut has_offered_present = self.has_offered_present.lock();
        if Arc::strong_count(&self.device) > 1 {
            return Err(LibraryError::NoFreeDrive);
        }
        let mut request = request.clone();
        loop {
            if *has_offered_present || self.presence()? == Presence::Empty {
                // Whatever is in the drive after this, the next request looks at it first.
                *has_offered_present = false;
                let has_come = self.exchange(&request);
                self.operator.withdraw();
                if !has_come? {
                    return Ok(None);
                }
                self.activity.lock().loads += 1;
            }
            *has_offered_present = true;
            let opened =
                (self.options.open_tape)(Box::new(Lent(self.device.clone())), &self.options.name);
            match opened.map_err(|error| opening::explain("it", error)) {
                Err(LibraryError::Unloadable { cause, .. }) => request.rejection = Some(cause),
                // It may have been taken out again at once.
                Err(error) if self.presence()? == Presence::Empty => {
                    request.rejection = Some(error.to_string())
                }
                opened => return opened.map(Some),
            }
            request.ejected = None;
        }
    }

    /// Has the next request return the cartridge that is in the drive once more.
    pub fn offer_again(&self) {
        *self.has_offered_present.lock() = false;
    }

    fn presence(&self) -> Result<Presence, LibraryError> {
        Ok(presence(&mut **self.device.lock())?)
    }

    /// Ejects, asks and waits. False if the person gives up.
    fn exchange(&self, request: &Request) -> Result<bool, LibraryError> {
        if self.operator.has_given_up() {
            return Ok(false);
        }
        if self.presence()? != Presence::Empty {
            eject(&mut **self.device.lock())?;
        }
        info!(?request, "asking for a cartridge");
        self.operator.ask(request);
        // An ejected cartridge that sits in the drive's mouth is not pulled in again.
        while matches!(self.presence()?, Presence::Empty | Presence::Unloaded) {
            if self.operator.has_given_up() {
                return Ok(false);
            }
            sleep(POLL_INTERVAL);
        }
        Ok(true)
    }

    /// Durably keeps a few bytes on this host, under a name of letters, digits and hyphens. It is for
    /// what no cartridge can record, because it is out of the drive by then.
    pub fn set_reminder(&self, name: &str, value: &[u8]) -> io::Result<()> {
        record::write(&*self.reminders, name, &Bytes::new(value))?;
        self.reminders.sync(name)
    }

    /// What [`HandFedDrive::set_reminder`] has kept, unless it has been removed or lost.
    pub fn reminder(&self, name: &str) -> Option<Vec<u8>> {
        record::read::<ByteBuf>(&*self.reminders, name).map(ByteBuf::into_vec)
    }

    /// Durably removes a reminder.
    pub fn remove_reminder(&self, name: &str) -> io::Result<()> {
        self.reminders.remove(name)?;
        self.reminders.sync(name)
    }
}

impl Library for HandFedDrive {
    fn drives(&self) -> usize {
        1
    }

    fn size(&self) -> Result<LibrarySize, LibraryError> {
        Ok(LibrarySize { slots: 0, drives: 1, mail_slots: 0 })
    }

    fn inventory(&self) -> Result<Vec<Holding>, LibraryError> {
        Ok(Vec::new())
    }

    fn load(&self, barcode: &str) -> Result<Tape, LibraryError> {
        Err(LibraryError::Absent(barcode.to_owned()))
    }

    fn set_note(&self, _: &str, _: &[u8]) -> Result<(), LibraryError> {
        Ok(())
    }

    /// Every lock is free, since nobody else can have the drive.
    fn try_lock(&self, _: &str) -> Result<Option<Lock>, LibraryError> {
        Ok(Some(Lock::new(())))
    }

    fn activity(&self) -> RobotActivity {
        *self.activity.lock()
    }

    fn hand_fed(&self) -> Option<&HandFedDrive> {
        Some(self)
    }
}

/// The drive, for as long as one [`Tape`] has it.
struct Lent(Arc<Mutex<Box<dyn Device>>>);

impl Device for Lent {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        self.0.lock().execute(command, data)
    }

    fn max_transfer_bytes(&self) -> usize {
        self.0.lock().max_transfer_bytes()
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        self.0.lock().backing_disk()
    }
}
