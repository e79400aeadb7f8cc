//! An emulated library that is driven as a real one: through its robot's and its drives' SCSI commands.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tapecore::{
    Changer, Completion, Device, EmulatedLibrary, Host, HostDrive, LibraryOptions, LibraryStore,
    Lock, ScsiLibrary, ScsiOptions, Transfer,
};

use crate::shelf::{Locks, Shelf};

type Shared = Arc<Mutex<dyn Device>>;

/// A [`Shelf`] whose drives are powered on, and a host that is cabled to them.
#[derive(Clone)]
pub struct Rack {
    robot: Shared,
    drives: Vec<Shared>,
    /// The numbers of the drives that the host lists, in its order.
    pub cabling: Vec<usize>,
    open_drives: Arc<Mutex<BTreeSet<usize>>>,
    locks: Arc<Locks>,
    /// Each command that the robot was sent, by its operation code, with whether it succeeded.
    pub robot_log: Arc<Mutex<Vec<(u8, bool)>>>,
}

impl Rack {
    pub fn new(shelf: &Arc<Shelf>, options: LibraryOptions) -> Self {
        Self::of(shelf.emulated_with(options))
    }

    fn of(library: EmulatedLibrary<impl LibraryStore>) -> Self {
        let mut ports = library.power_on().unwrap();
        Self {
            robot: Arc::new(Mutex::new(ports[0].take_surrogate().unwrap())),
            cabling: (0..ports.len()).collect(),
            drives: ports.into_iter().map(|port| Arc::new(Mutex::new(port)) as Shared).collect(),
            open_drives: Arc::default(),
            locks: Arc::default(),
            robot_log: Arc::default(),
        }
    }

    pub fn changer(&self) -> Changer {
        Changer::open(Robot(self.clone())).unwrap()
    }

    /// A fresh handle, as a new process would have.
    pub fn library(&self, options: ScsiOptions) -> Arc<ScsiLibrary> {
        Arc::new(ScsiLibrary::new(self.changer(), self.clone(), options).unwrap())
    }
}

impl Host for Rack {
    fn drives(&self) -> io::Result<Vec<HostDrive>> {
        let describe = |&number: &usize| {
            let mut page = [0; 14];
            self.drives[number]
                .lock()
                .execute(&[0x12, 1, 0x80, 0, 14, 0], Transfer::In(&mut page))?;
            // A real drive may pad its number to more digits than its changer does.
            let serial = Some(format!("00{}", page[4..].escape_ascii()));
            Ok(HostDrive { name: number.to_string(), serial, is_beside_changer: false })
        };
        self.cabling.iter().map(describe).collect()
    }

    fn open_drive(&self, name: &str) -> io::Result<Box<dyn Device>> {
        let number = name.parse().unwrap();
        if !self.open_drives.lock().insert(number) {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        Ok(Box::new(OpenDrive(self.clone(), number)))
    }

    fn lock(&self, name: &str) -> io::Result<Lock> {
        Ok(self.locks.lock(name))
    }

    fn try_lock(&self, name: &str) -> io::Result<Option<Lock>> {
        Ok(self.locks.try_lock(name))
    }
}

struct Robot(Rack);

impl Device for Robot {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let completion = self.0.robot.lock().execute(command, data)?;
        self.0.robot_log.lock().push((command[0], completion.status == Completion::GOOD));
        Ok(completion)
    }
}

struct OpenDrive(Rack, usize);

impl Device for OpenDrive {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        self.0.drives[self.1].lock().execute(command, data)
    }

    fn max_transfer_bytes(&self) -> usize {
        1 << 20
    }
}

impl Drop for OpenDrive {
    fn drop(&mut self) {
        self.0.open_drives.lock().remove(&self.1);
    }
}
