//! The keys that hosts have set, and what each host's reads and writes do with them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::State;
use crate::recording::seal::{DriveKey, Nonces, Sealer};
use crate::scsi::Code;
use crate::scsi::security::{mode, scope};

/// What one Set Data Encryption page has asked for.
#[derive(Default)]
pub struct Parameters {
    pub encryption: u8,
    pub decryption: u8,
    /// None if both modes are off.
    pub key: Option<Arc<DriveKey>>,
    pub clears_on_unload: bool,
    /// The key instance counter, as it was when these were set.
    pub instance: u32,
}

pub struct Keys {
    /// For every host that has none of its own.
    shared: Parameters,
    /// Those of the hosts that have asked for local scope.
    local: BTreeMap<String, Parameters>,
    /// Counts the times that parameters were set or cleared.
    instances: u32,
    nonces: Nonces,
}

impl Default for Keys {
    fn default() -> Self {
        let (shared, local) = Default::default();
        Self { shared, local, instances: 0, nonces: Nonces::new() }
    }
}

impl Keys {
    /// The parameters that `initiator` uses, and their scope.
    pub fn of(&self, initiator: &str) -> (&Parameters, u8) {
        match self.local.get(initiator) {
            Some(own) => (own, scope::LOCAL),
            None if self.shared.key.is_some() => (&self.shared, scope::ALL),
            None => (&self.shared, scope::PUBLIC),
        }
    }

    pub fn set(&mut self, initiator: &str, scope: u8, parameters: Parameters) {
        self.instances = self.instances.wrapping_add(1);
        self.nonces = Nonces::new();
        let parameters = Parameters { instance: self.instances, ..parameters };
        self.forget(initiator);
        match scope {
            scope::LOCAL => drop(self.local.insert(initiator.to_owned(), parameters)),
            scope::ALL => self.shared = parameters,
            _ => {}
        }
    }

    /// Drops the parameters that were only for `initiator`.
    pub fn forget(&mut self, initiator: &str) {
        self.local.remove(initiator);
    }

    /// Drops the keys that were to go with the cartridge.
    pub fn note_unload(&mut self) {
        self.clear_where(|parameters| parameters.clears_on_unload);
    }

    pub fn reset(&mut self) {
        self.clear_where(|parameters| parameters.key.is_some());
    }

    fn clear_where(&mut self, is_cleared: impl Fn(&Parameters) -> bool) {
        self.nonces = Nonces::new();
        self.local.retain(|_, parameters| !is_cleared(parameters));
        if is_cleared(&self.shared) {
            self.instances = self.instances.wrapping_add(1);
            self.shared = Parameters { instance: self.instances, ..Parameters::default() };
        }
    }
}

impl State {
    fn parameters(&self) -> &Parameters {
        self.keys.of(self.current_initiator()).0
    }

    /// Whether the current host's records are encrypted.
    pub fn encrypts(&self) -> bool {
        self.parameters().encryption == mode::ON
    }

    /// What encrypts the current host's next record, if anything does.
    pub fn next_sealer(&mut self) -> Option<Sealer> {
        let key = self.parameters().key.clone().filter(|_| self.encrypts())?;
        Some(self.keys.nonces.sealer(key))
    }

    pub fn decryption_key(&self) -> Option<Arc<DriveKey>> {
        let Parameters { decryption, key, .. } = self.parameters();
        key.clone().filter(|_| *decryption != mode::OFF)
    }

    /// Why the current host's mode of decryption refuses a record, if it does.
    pub fn refusal_to_read(&self, is_encrypted: bool) -> Option<Code> {
        match (self.parameters().decryption, is_encrypted) {
            (mode::OFF, true) => Some(Code::ENCRYPTED),
            (mode::ON, false) => Some(Code::NOT_ENCRYPTED),
            _ => None,
        }
    }
}
