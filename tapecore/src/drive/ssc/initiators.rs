//! What the drive keeps for each host that talks to it. SCSI calls a host's port an initiator.

use std::collections::{BTreeMap, VecDeque};

use crate::scsi::{Code, Sense, SenseKey};

/// Once this many initiators are known, unit attentions for disconnected ones are dropped.
const MAX_REMEMBERED: usize = 64;

#[derive(Default)]
struct Initiator {
    /// Pending unit attentions, oldest first. Each fails one command.
    attentions: VecDeque<Code>,
    prevents_removal: bool,
}

#[derive(Default)]
pub struct Initiators {
    /// The sender of the command that is running.
    current: String,
    by_name: BTreeMap<String, Initiator>,
}

impl Initiators {
    pub fn current(&self) -> &str {
        &self.current
    }

    /// Makes `name` the sender of the commands that follow.
    pub fn switch_to(&mut self, name: &str) {
        name.clone_into(&mut self.current);
        if !self.by_name.contains_key(name) {
            self.by_name.insert(name.to_owned(), Initiator::default());
        }
    }

    /// Forgets an initiator that has disconnected, unless it has pending unit attentions.
    pub fn forget(&mut self, name: &str) {
        self.allow_removal_for(name);
        let has_attentions =
            self.by_name.get(name).is_some_and(|known| !known.attentions.is_empty());
        if !has_attentions || self.by_name.len() > MAX_REMEMBERED {
            self.by_name.remove(name);
        }
    }

    /// Handles a reset by the current initiator: allows removal, and tells the others.
    pub fn reset(&mut self) {
        for initiator in self.by_name.values_mut() {
            initiator.prevents_removal = false;
        }
        self.notify_others(Code::RESET);
    }

    /// The current initiator's oldest unit attention, which is then cleared.
    pub fn take_attention(&mut self) -> Option<Sense> {
        let code = self.by_name.get_mut(&self.current)?.attentions.pop_front()?;
        Some(Sense::new(SenseKey::UNIT_ATTENTION, code))
    }

    /// Gives a unit attention to one initiator.
    pub fn notify(&mut self, name: &str, code: Code) {
        if self.by_name.len() >= MAX_REMEMBERED && !self.by_name.contains_key(name) {
            return;
        }
        self.by_name.entry(name.to_owned()).or_default().notify(code);
    }

    pub fn notify_all(&mut self, code: Code) {
        for initiator in self.by_name.values_mut() {
            initiator.notify(code);
        }
    }

    /// Gives a unit attention to every initiator but the current one.
    pub fn notify_others(&mut self, code: Code) {
        for (name, initiator) in &mut self.by_name {
            if *name != self.current {
                initiator.notify(code);
            }
        }
    }

    /// Sets whether the current initiator prevents the cartridge's removal.
    pub fn set_prevents_removal(&mut self, prevents: bool) {
        self.by_name.entry(self.current.clone()).or_default().prevents_removal = prevents;
    }

    pub fn allow_removal_for(&mut self, name: &str) {
        if let Some(initiator) = self.by_name.get_mut(name) {
            initiator.prevents_removal = false;
        }
    }

    pub fn any_prevents_removal(&self) -> bool {
        self.by_name.values().any(|initiator| initiator.prevents_removal)
    }
}

impl Initiator {
    fn notify(&mut self, code: Code) {
        if !self.attentions.contains(&code) {
            self.attentions.push_back(code);
        }
    }
}
